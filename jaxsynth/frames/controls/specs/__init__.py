"""Controls that are given as expressions, in the form of PopulationSim's `controls.csv`.

`spec` reads them, and `expressions` evaluates each on the sample with the functions of
`expression_values`. `made_up` invents rows for a control that no record has, to see which others
overlap it.
"""
