"""`populationsim`: run a PopulationSim project as it is."""

from collections.abc import Sequence
from concurrent.futures import Executor

from jaxsynth.frames.populations.population import Population
from jaxsynth.frames.projects.inputs.folders import Folder
from jaxsynth.frames.projects.job import ProjectRun, Request


def populationsim(
    config: Folder | Sequence[Folder] | None = None,
    data: Folder | Sequence[Folder] | None = None,
    output: Folder | None = None,
    *,
    working_dir: Folder | None = None,
    settings_file: str = "settings.yaml",
    multiprocess: bool = False,
    earlier: Folder | None = None,
    members: int = 1,
    seed: int | None = None,
    polish: bool = False,
    strict: bool = False,
    backend: str = "jax",
    force: bool = False,
    escape_formulas: bool = True,
    progress: bool = False,
    misses: str = "proportional",
    executor: Executor | None = None,
    accept: str | Sequence[str] | None = None,
) -> Population:
    """Run a project that was written for PopulationSim, and write the files that it would.

    `fit.csv` and `run.json` are written beside them. The result tells how well the controls are
    met. Its rows are those that were drawn now, laid out and numbered as by `synthesize`.

    Parameters
    ----------
    config, data
        A folder, or several of which the first to hold a file wins. By default `configs` and
        `data`.
    output
        The folder to write to; by default `output`.
    working_dir
        What the other folders are relative to.
    settings_file
        The name of the settings in the config folders.
    multiprocess
        Put `configs_mp`, if there is one, ahead of the config folders. All cores are used anyway.
    earlier
        For a repopulation, the folder of the earlier results; by default `output`.
    members, seed
        How many populations to draw. With several, each has a folder `member-0000` of its own.
        The seed is by default the setting `rng_base_seed`, or 0.
    polish, strict, accept, backend, progress, executor
        As in `synthesize`.
    misses
        As in `synthesize`, but by default `"proportional"`, which is what PopulationSim does.
    force, escape_formulas
        As in `Population.write`.

    Raises
    ------
    InputError
        For a table or setting that cannot be used. A step or key that would change the result,
        and that is not supported, is named.

    Examples
    --------
    >>> populationsim("configs", "data", "output").converged  # doctest: +SKIP
    True
    """
    return Population(ProjectRun(Request(**locals())).finish())
