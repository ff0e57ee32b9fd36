"""Weights of records fitted to controls: `calibrate`.

`arguments` checks the input, `columns` finds each control's unit, and `incidence` picks the
cheapest form of the matrix. The result is a `problem`, which minimises one of the `distances`.
`dual_newton` solves the problems whose targets can be met, and `interior_point` finds the nearest
fit for the rest. `polish` removes misses of a few people that a large total would hide. For
proportional misses, `proportional` first restates the problem by the rules in `clashes`.
`derivatives` differentiates the result.
"""
