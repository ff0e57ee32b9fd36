"""A tree for each variable on the earlier ones, described by counts alone."""
