"""Statistics that can be published, because none rests on fewer than `min_count` records.

All of this runs on the host, in NumPy. `variables` holds the columns as integer codes. `cells`
describes one column by counts between round numbers. For the dependence between columns, `exposure`
first removes the records that would stand out, and `correlations` measures the rest. `precision`
rounds each figure to what a few records could change it by.
"""
