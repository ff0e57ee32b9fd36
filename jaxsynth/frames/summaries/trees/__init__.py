"""Summaries by trees: from columns to the file, and from the file to rows.

`bins` cuts each column into levels, `describe` grows the trees, and `layout` writes them as the
file holds them. When a file is read, `check` validates the trees and `layout` rebuilds them. `draw`
then makes rows, and uses `conditional` where some columns are given.
"""
