"""Run `jaxsynth populationsim`."""

import argparse
import importlib
import sys

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.cli import parsed, sharing
from jaxsynth.cli.dry_run import dry_run, readings
from jaxsynth.frames.projects.job import ProjectRun, Request
from jaxsynth.frames.projects.populationsim import populationsim


def run(arguments: argparse.Namespace) -> None:
    with sharing.executor(arguments) as arguments.executor:
        _run(arguments)


def _run(arguments: argparse.Namespace) -> None:
    """Run the project. Three of PopulationSim's flags override keys of its settings."""
    if arguments.ext:
        raise InputError(
            f"--ext {arguments.ext[0]} is not supported: a project's own code is never loaded"
        )
    folders = arguments.config, arguments.data, arguments.output
    overrides = {
        "resume_after": arguments.resume,
        "pipeline_file_name": arguments.pipeline,
        "households_sample_size": arguments.households_sample_size,
    }
    job = ProjectRun(
        Request(*folders, **parsed.keywords(arguments, populationsim)),
        {key: value for key, value in overrides.items() if value is not None},
    )
    if arguments.dry_run:
        print(dry_run(job.study, range(arguments.members), "csv"))
        if arguments.strict:
            job.study.begin()
        return
    if (settings := job.project.settings).without_effect:
        print(settings.note_of_no_effect(), file=sys.stderr)
    print(readings(job.study), file=sys.stderr)
    page = None
    if arguments.report:
        try:
            page = importlib.import_module("jaxsynth.plot.page").page
        except ImportError as error:
            warn(f"There will be no report.html: {error}", InputWarning)
    print(f"{job.finish(page).assessment.summary()}\nWritten to {job.output}", file=sys.stderr)
