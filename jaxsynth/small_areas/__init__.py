"""Estimate a column in each zone, with an interval for its true value. This runs on the host.

`intervals` leads the work, in this order:

1. `residuals` finds what the controls leave unexplained in the sample.
2. `members` adds the column and its residuals up over the members of the ensemble.
3. `synthetic` gives that estimate a variance. If the respondents' zones are known, it corrects the
   estimate by `nested_error`, allowing for clusters by `design_effect`. If not, `rough` guesses how
   much zones differ, from the fits of `left_out`.
4. `families` turns each mean and variance into an interval that stays within the column's range.

`nesting` relates one level of zones to another.
"""
