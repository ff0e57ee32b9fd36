"""Grow the trees of a summary, and turn them into arrays for `sample_trees`.

All of this runs on the host, in NumPy, on the types in `nodes`. `order` decides which column is
drawn first, and `grow` finds each tree's questions. Both judge columns quickly by `screening`.
`publish` replaces the records in the leaves by counts that are safe to write to a file.

When a file is read, `pack` turns those counts into probabilities, and lays the trees out as flat
arrays.
"""
