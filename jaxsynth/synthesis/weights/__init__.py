"""Fit the fractional weights of a design.

`fit` first solves the `root_zones` of each block apart, and then the `linked` blocks together, both
by the solver in `fitting/zones`. `derivatives` attaches gradients at the solution.
"""
