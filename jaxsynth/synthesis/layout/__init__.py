"""The engine's inputs, and their layout in memory.

A `design` holds the bare arrays. `blocks` divides its zones, and `padding` turns each block into
the pytrees of `arrays`, dense or sparse as `sparsity` decides. `starts`, `clashes` and
`perturbation` are functions of the targets: the starting weights and caps, tables that are scaled
to their totals, and random targets.
"""
