"""Run `jaxsynth synthesize`."""

import argparse
import contextlib
import re

from jaxsynth._backend.errors import InputError
from jaxsynth.cli import findings, parsed, sharing
from jaxsynth.cli.dry_run import dry_run
from jaxsynth.cli.job import Job
from jaxsynth.cli.usage import flags
from jaxsynth.frames.populations.options import Options
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.study import Study, read_study
from jaxsynth.frames.populations.synthesize import synthesize


def run(arguments: argparse.Namespace) -> None:
    options = _options(arguments)
    members = _member_range(arguments.member_range, options.members)
    sample, controls = (
        (None, arguments.tables)
        if arguments.no_sample
        else (arguments.tables[0], arguments.tables[1:])
    )
    if not controls:
        raise InputError("give a sample and at least one control table, or use --no-sample")
    if arguments.spec:
        controls = parsed.pairs(controls, "with --spec, a control table is LEVEL=FILE")
    if options.weights_only and options.replicate_weights and arguments.member_range:
        raise InputError("--member-range does not apply to weights, which are written as one table")

    def read() -> tuple[Study, range]:
        study = read_study(sample, controls, options)
        return study, study.fits if options.weights_only else members

    if arguments.dry_run:
        _dry_run(Run(*read()), arguments)
        return
    if arguments.out is None:
        raise InputError("say where to write (--out DIR), or use --dry-run")
    if arguments.report:
        parsed.require_plots("--report")
    # Process 0 writes after the team has parted, so its claim on the folder outlasts the team.
    with contextlib.ExitStack() as held:
        with sharing.team(arguments) as team, sharing.executor(arguments) as executor:
            job = Job(*read(), arguments)
            drawn = job.draw(team, held, executor)
        if drawn and team.rank == 0:
            job.write()


def _dry_run(run: Run, arguments: argparse.Namespace) -> None:
    """Make every check that needs no fit, and say how the files were read."""
    findings.Findings(run, arguments)  # checks --estimate and --validate
    earlier = [each.size for each in run.earlier.values()]
    print(dry_run(run.study, run.members, arguments.format))
    if earlier:
        print(f"The earlier results match the sample, and have {earlier[0]:,} rows.")
    if arguments.strict:
        run.study.begin()


def _options(arguments: argparse.Namespace) -> Options:
    """Turn the flags into options, parsing those that `synthesize` takes as lists or dicts."""
    given = parsed.keywords(arguments, synthesize)
    if arguments.bounds:
        given["bounds"] = [text.replace(",", ".") for text in arguments.bounds]
    if arguments.where:
        given["where"] = parsed.pairs(arguments.where, "--where takes COL=LABEL")
    if (errors := arguments.standard_errors) and arguments.spec:
        given["standard_errors"] = parsed.pairs(
            errors, "with --spec, standard errors are LEVEL=FILE"
        )
    elif errors:
        given["standard_errors"] = [None if path == "-" else path for path in errors]
    if arguments.recode:
        given["recode"] = _recode(arguments.recode)
    if arguments.ordinal:
        given["ordinal"] = {}
        for text in arguments.ordinal:
            names, has_labels, labels = text.partition("=")
            if has_labels:
                given["ordinal"][names] = flags.names(labels)
            else:
                given["ordinal"] |= dict.fromkeys(flags.names(names))
    return Options.named(given, has_sample=not arguments.no_sample)


def _recode(texts: list[str]) -> str | dict[str, dict[str, str]]:
    """Parse `--recode` as one file, or as lists of the form COL:VALUE=LABEL,..."""
    if parsed.is_one_file(texts):
        return texts[0]
    recode: dict[str, dict[str, str]] = {}
    for text in texts:
        first, *others = flags.names(text) or [""]
        column, named, first = first.partition(":")
        pairs = [re.split(r"(?<![<>])=", pair, maxsplit=1) for pair in (first, *others)]
        if not named or any(len(pair) < 2 for pair in pairs):
            raise InputError(f"--recode takes COL:VALUE=LABEL,... or one file, not {text!r}")
        recode.setdefault(column, {}).update((value, label) for value, label in pairs)
    return recode


def _member_range(text: str | None, members: int) -> range:
    """Parse `--member-range`. Without it, all the members are drawn."""
    if text is None:
        return range(members)
    start, _, stop = text.partition(":")
    if not (start.isdecimal() and stop.isdecimal() and int(start) < int(stop) <= members):
        raise InputError(
            f"--member-range takes START:STOP with START < STOP ≤ --members, which is {members}; "
            f"not {text!r}"
        )
    return range(int(start), int(stop))
