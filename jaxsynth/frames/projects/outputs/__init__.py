"""PopulationSim's output tables, with its names, columns, types and order."""
