"""Uncertain loops: a proof in pieces, and the margins."""
