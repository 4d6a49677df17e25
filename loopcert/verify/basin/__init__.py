"""The basin: cells of the user's box that flow into the theorem's ellipsoid."""
