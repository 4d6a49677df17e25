"""The `riccati` engine: a dense P and sector multipliers, from one Riccati equation and then by descent."""
