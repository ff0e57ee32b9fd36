"""Weights of records fitted to controls: `calibrate`.

Its `arguments` become a `problem` with one of the `distances`, in the units of `columns`, and an
`incidence` in the cheapest form. `dual_newton` solves what is feasible, `interior_point` finds the
nearest fit of the rest, and `polish` the last part of a person. For proportional misses,
`proportional` first restates the problem by the rules in `clashes`. `derivatives` differentiates
the result.
"""
