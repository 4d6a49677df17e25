"""The check of a certificate of requirements. `rules.py` lists its rules, and `outcome.py` draws the verdict."""
