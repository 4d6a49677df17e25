"""Reach sets: the image of a set of states under the loop, and the tree of cells that such sets start from."""
