"""Sobol points, which fill the unit cube more evenly than random ones.

`directions` loads the direction numbers, and `sequence` makes plain or scrambled sequences of them.
`positions` checks where in a sequence a caller starts. `sobol` then gives consecutive points, and
`ranks` gives their order statistics without making them.
"""
