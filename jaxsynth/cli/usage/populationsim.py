"""Run a PopulationSim project as it is, and write the files that PopulationSim would."""

import argparse

from jaxsynth._choices import BACKENDS, MISSES
from jaxsynth.cli.usage import flags

EXAMPLE = "jaxsynth populationsim -c configs -d data -o output"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s -c CONFIGS -d DATA -o OUTPUT [options]"
    add = parser.add_argument_group("as in PopulationSim").add_argument
    several = "repeatable, and the first to hold a file wins"
    add("-c", "--config", action="append", metavar="DIR", help=f"default: configs; {several}")
    add("-d", "--data", action="append", metavar="DIR", help=f"default: data; {several}")
    add("-o", "--output", metavar="DIR", help="default: output")
    add("-w", "--working_dir", "--working-dir", metavar="DIR", help="what those are relative to")
    add(
        "-s",
        "--settings_file",
        "--settings-file",
        default="settings.yaml",
        metavar="FILE",
        help="default: settings.yaml",
    )
    add(
        "-m",
        "--multiprocess",
        nargs="?",
        type=int,
        const=True,
        default=False,
        metavar="N",
        help="read configs_mp first, if there is one; all cores are used anyway",
    )
    add("-r", "--resume", metavar="STEP", help="in place of the setting resume_after")
    add("-p", "--pipeline", metavar="FILE", help="in place of the setting pipeline_file_name")
    add("--fast", action="store_true", help="has no effect")
    add("--households_sample_size", type=int, metavar="N", help="has no effect, there or here")
    add("-e", "--ext", action="append", metavar="DIR", help="is refused: no code is loaded")

    group = parser.add_argument_group("the population")
    flags.add_ensemble(group)
    parser.set_defaults(seed=None)
    add = group.add_argument
    add("--earlier", metavar="DIR", help="the results to repopulate (default: the output folder)")
    add("--misses", **flags.choice(MISSES, "proportional"))
    add("--polish", action="store_true", help="finish zones that miss with an integer program")
    flags.add_strict(group, "a control is unmet")
    add("--backend", **flags.choice(BACKENDS, "auto"))
    flags.add_cache(group)
    flags.add_scheduler(group)
    add("--dry-run", action="store_true", help="say how the project is read, and fit nothing")

    group = parser.add_argument_group("output")
    flags.add_write_options(group)
    group.add_argument(
        "--report",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="write report.html (default: on)",
    )
    flags.add_progress(group)
