"""Fractional fits to targets.

`tables` and `cbjf` fit a table to its margins, `weights` fits records to controls, and `zones` does
that for many nested zones. They share `conjugate_gradients`, `sparsity` for the choice between a
dense and a sparse matrix, and `zero_targets` for derivatives.
"""
