"""Tables fitted to margins: `ipf`, `qp` and `lp`.

`problem` reads their arguments, and `margins` sums a table over the right axes. `ipf` first tries
the fast sweeps of `scale_factors`. The problems that those leave unfinished, and all those of `qp`,
go to `newton` and then to `polish`. `checks` says what is wrong with an input or a fit, and
`derivatives` differentiates the result.
"""
