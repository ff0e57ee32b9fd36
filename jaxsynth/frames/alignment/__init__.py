"""The function `align`, which brings a table of individuals to a table of targets.

`align` is the entry point. `columns` finds the columns and reads the probabilities. `groups`
matches each individual to a row of targets or shifts and reads it, using `units` to decide whether
an event's targets are counts or rates. `align` then solves for the shifts and applies them, and
`outcomes` draws an outcome for each row if that is asked for.
"""
