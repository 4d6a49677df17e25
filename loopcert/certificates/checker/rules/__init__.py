"""The rules: the common ones, then one module for each kind of proof and each further claim."""
