"""Run a project that was written for PopulationSim, and write the files that it would.

`populationsim` is the entry point, and `job` carries out the run. `inputs` reads the settings and
the tables. `project` turns them into a study, using `spec` for the controls, `region` for the zones
and their targets, and `expansion` for the limits on weights. `repopulation` finds any earlier run
to build on. The study is drawn as in `populations`, and `outputs` makes the files.
"""
