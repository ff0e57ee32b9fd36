"""Read a project's settings and tables as PopulationSim reads them.

`folders` finds each file. `yaml_files` loads the settings, and `settings` checks them, taking typed
values through `keys` and the plan of the run from `steps`. `tables` then opens the input tables,
with `csv_files` for CSV and `stores` for HDF5.
"""
