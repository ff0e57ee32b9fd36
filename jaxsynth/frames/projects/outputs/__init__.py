"""Make PopulationSim's output tables, with its names, columns, types and order.

`catalogue` lists the tables that the settings ask for. `weights` holds the fits and the draws, and
makes the tables of weights. From those, `summaries` makes the summary tables, and `households` the
synthetic households and persons. `typed_csv` writes each table, and `dictionary` then describes
what was written.
"""
