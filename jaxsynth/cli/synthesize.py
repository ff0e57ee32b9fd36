"""Make whole people who match every zone's control tables."""

import argparse
import contextlib
import importlib
import os
import re

from jaxsynth._backend.errors import InputError
from jaxsynth.cli import findings, flags, sharing
from jaxsynth.cli.dry_run import dry_run
from jaxsynth.cli.job import Job
from jaxsynth.frames.populations.options import BACKENDS, METHODS, UNANSWERED, VARIATIONS, Options
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.study import Study, prepare
from jaxsynth.frames.populations.synthesize import synthesize


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SAMPLE CONTROLS... --out DIR [options]"
    parser.epilog = f"A table is {flags.TABLE}."
    parser.add_argument(
        "tables",
        nargs="+",
        metavar="SAMPLE CONTROLS",
        help="the sample, then the control tables, of which the first sets each zone's "
        "population; with --spec each is LEVEL=FILE",
    )
    group = parser.add_argument_group("columns")
    add = group.add_argument
    add("--zone", metavar="COL", help="the column of zones in the control tables (default: zone)")
    add("--weight", metavar="COL", help="the sample's starting weights")
    add("--count", metavar="COL", help="the counts in long tables, where that is not plain")
    flags.add_rename(group)
    add(
        "--drop",
        help="columns to add up over or leave out, in the control tables or else the sample",
        **flags.COLUMNS,
    )
    add(
        "--where",
        action="append",
        metavar="COL=LABEL",
        help="use only these rows of the control tables, such as one year's; repeatable",
    )
    add(
        "--recode",
        action="append",
        metavar="COL:VALUE=LABEL,...|FILE",
        help="what the tables call the sample's values, as in sex:M=Male,F=Female; repeatable. A "
        "file has the columns column, value, label",
    )
    add(
        "--unanswered",
        choices=UNANSWERED,
        default="drop",
        help="whether a record with a gap in a controlled column keeps a weight (default: drop)",
    )
    add(
        "--replicate-weights",
        help="member i starts from the i-th of these; a pattern such as 'WGTP*' names many",
        **flags.COLUMNS,
    )
    add("--columns", help="of the sample and its persons, write only these", **flags.COLUMNS)

    group = parser.add_argument_group("the ensemble")
    flags.add_ensemble(group)
    add = group.add_argument
    add(
        "--variation",
        choices=VARIATIONS,
        default="rounding",
        help="what differs between members (default: rounding)",
    )

    add = parser.add_argument_group("the fit").add_argument
    add("--method", choices=METHODS, default="entropy", help="default: entropy")
    add(
        "--ordinal",
        action="append",
        metavar="COL[=A,B,...]",
        help="for cbjf: an ordered attribute, and its labels in order; repeatable",
    )
    add(
        "--bounds",
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="limits on each weight, as multiples of its scaled starting weight",
    )
    add(
        "--max-expansion",
        type=flags.number,
        metavar="FACTOR",
        help="a limit on each record's use in all zones together, as such a multiple",
    )
    add(
        "--standard-errors",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="for targets that are estimates: a table of errors for each control table, given as "
        "those are, with - for one that is exact",
    )
    add(
        "--margins-of-error",
        action="store_true",
        help="take the errors from the control tables' own columns, as in a census download",
    )
    add("--polish", action="store_true", help="finish zones that miss with an integer program")
    add("--weights-only", action="store_true", help="write fractional weights and draw nobody")
    add("--no-sample", action="store_true", help="every table is a control table")
    add("--total", metavar="N|FILE", help="each zone's population; the tables are then shares")
    add(
        "--strict", action="store_true", help="if a control is unmet, write nothing and exit with 1"
    )
    add("--dry-run", action="store_true", help="say how each file is read, and fit nothing")
    add("--report", action="store_true", help="also write report.html, a page about the fit")
    add(
        "--backend",
        choices=BACKENDS,
        default="auto",
        help="default: auto, which compiles with JAX once there is enough work to repay it",
    )

    add = parser.add_argument_group("households and nested zones").add_argument
    add(
        "--spec", metavar="FILE", help="controls as expressions, as in PopulationSim's controls.csv"
    )
    add("--persons", metavar="FILE", help="the persons of the sample's households")
    add("--household-id", metavar="COL", help="the column that links persons to households")
    add("--crosswalk", metavar="FILE", help="a row for each finest zone, a column for each level")
    add("--sample-zone", metavar="COL", help="keep each record within its own zone or area")

    findings.add_arguments(parser)
    flags.add_output_directory(parser, required=False)
    add = parser.add_argument_group("large runs").add_argument
    add("--resume", action="store_true", help="finish a run that was interrupted")
    add(
        "--member-range",
        metavar="START:STOP",
        help="only these of the members, as one task of a job array",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="a bar for long runs (default: on)",
    )
    sharing.add_arguments(parser)
    flags.add_dialect(parser)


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
        controls = flags.pairs(controls, "with --spec, a control table is LEVEL=FILE")
    if options.weights_only and options.replicate_weights and arguments.member_range:
        raise InputError("--member-range does not apply to weights, which are written as one table")

    def prepared() -> tuple[Study, range]:
        study = prepare(sample, controls, options)
        return study, study.fits if options.weights_only else members

    if arguments.dry_run:
        study, drawn_members = prepared()
        findings.Findings(Run(study, drawn_members, {}), arguments)
        print(dry_run(study, drawn_members, arguments.format))
        return
    if arguments.out is None:
        raise InputError("say where to write (--out DIR), or use --dry-run")
    if arguments.report:
        try:
            importlib.import_module("jaxsynth.plot")
        except ImportError as error:
            raise InputError(f"--report: {error}") from None
    with contextlib.ExitStack() as held:
        with sharing.team(arguments) as team:
            job = Job(*prepared(), arguments)
            drawn = job.draw(team, held)
        if drawn and team.rank == 0:
            job.write()


def _options(arguments: argparse.Namespace) -> Options:
    given = flags.keywords(arguments, synthesize)
    if arguments.bounds:
        given["bounds"] = [text.replace(",", ".") for text in arguments.bounds]
    if arguments.where:
        given["where"] = flags.pairs(arguments.where, "--where takes COL=LABEL")
    if (errors := arguments.standard_errors) and arguments.spec:
        given["standard_errors"] = flags.pairs(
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
