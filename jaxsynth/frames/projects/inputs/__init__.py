"""A project's settings and tables, read as PopulationSim reads them."""
