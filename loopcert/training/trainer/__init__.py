"""The online distributed trainer of a GRNN, and its run directory."""
