"""Arithmetic with every rounding error bounded: balls, positive definiteness, and enclosures of functions."""
