"""Compare a real table with a simulated one.

`classes` cuts each column of both tables into the same classes, and `compare` measures how far
their shares differ. `breaches` finds the simulated rows that break a rule of the real table.
`membership` tests whether the simulated rows reveal which records were summarised.
"""
