"""Run `jaxsynth synthesize`."""

import argparse
import contextlib
import importlib
import os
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

    def prepared() -> tuple[Study, range]:
        study = read_study(sample, controls, options)
        return study, study.fits if options.weights_only else members

    if arguments.dry_run:
        study, drawn_members = prepared()
        findings.Findings(planned := Run(study, drawn_members), arguments)
        earlier = [each.size for each in planned.earlier.values()]
        print(dry_run(study, drawn_members, arguments.format))
        if earlier:
            print(f"The earlier results match the sample, and have {earlier[0]:,} rows.")
        if options.strict:
            study.begin()
        return
    if arguments.out is None:
        raise InputError("say where to write (--out DIR), or use --dry-run")
    if arguments.report:
        try:
            importlib.import_module("jaxsynth.plot")
        except ImportError as error:
            raise InputError(f"--report: {error}") from None
    with contextlib.ExitStack() as held:
        with sharing.team(arguments) as team, sharing.executor(arguments) as executor:
            job = Job(*prepared(), arguments)
            drawn = job.draw(team, held, executor)
        if drawn and team.rank == 0:
            job.write()


def _options(arguments: argparse.Namespace) -> Options:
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
        for names, ordered, labels in (text.partition("=") for text in arguments.ordinal):
            given["ordinal"] |= (
                {names: flags.names(labels)} if ordered else dict.fromkeys(flags.names(names))
            )
    return Options.named(given, has_sample=not arguments.no_sample)


def _recode(texts: list[str]) -> str | dict[str, dict[str, str]]:
    """Parse `--recode` as one file, or as lists of the form COL:VALUE=LABEL,..."""
    if len(texts) == 1 and (os.path.exists(texts[0]) or "=" not in texts[0]):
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
    if text is None:
        return range(members)
    start, _, stop = text.partition(":")
    if not (start.isdecimal() and stop.isdecimal() and int(start) < int(stop) <= members):
        raise InputError(
            f"--member-range takes START:STOP with START < STOP ≤ --members, which is {members}; "
            f"not {text!r}"
        )
    return range(int(start), int(stop))
