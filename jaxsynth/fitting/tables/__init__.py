"""Tables fitted to margins: `ipf`, `qp` and `lp`.

Each reads a `problem`, whose `margins` say which axes are summed. `ipf` first sweeps the
`scale_factors`. What that leaves unfinished, and all of `qp`, goes to `newton` and then to
`polish`. `checks` names what is wrong, and `derivatives` differentiates the result.
"""
