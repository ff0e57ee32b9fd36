"""Controls that are given as expressions, in the form of PopulationSim's `controls.csv`.

`spec` reads them, and `expressions` evaluates each on the sample with the functions of
`expression_values`. `made_up` finds what overlaps a control that no record has.
"""
