"""Run a project that was written for PopulationSim: its settings and files in, its files out."""
