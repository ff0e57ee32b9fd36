"""Run a whole design in one JAX trace, for `Problem`.

`stacking` puts all blocks into one pytree. `region` fits and draws it by pure functions, and
`households` turns the counts into rows of a fixed size.
"""
