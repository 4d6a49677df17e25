"""Engines propose candidates. None of them gives a verdict."""
