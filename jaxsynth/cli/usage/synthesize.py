"""Make whole people who match every zone's control tables."""

import argparse

from jaxsynth._choices import BACKENDS, FITS, INTERVALS, MISSES, STATISTICS, UNANSWERED, VARIATIONS
from jaxsynth.cli.usage import flags

EXAMPLE = (
    "jaxsynth synthesize sample.csv age_sex.csv work.csv --weight weight --members 5 --out mine"
)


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
        **flags.choice(UNANSWERED, "drop", "a record with a gap in a controlled column"),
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
    add("--variation", **flags.choice(VARIATIONS, "rounding", "what differs between members"))

    group = parser.add_argument_group("the fit")
    add = group.add_argument
    add("--method", **flags.choice(FITS, "entropy"))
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
    add("--misses", **flags.choice(MISSES, "least"))
    add("--earlier", metavar="DIR", help="results whose households and ids to keep, where it can")
    add("--polish", action="store_true", help="finish zones that miss with an integer program")
    add("--weights-only", action="store_true", help="write fractional weights and draw nobody")
    add("--no-sample", action="store_true", help="every table is a control table")
    add("--total", metavar="N|FILE", help="each zone's population; the tables are then shares")
    flags.add_strict(group, "a control is unmet")
    add("--dry-run", action="store_true", help="say how each file is read, and fit nothing")
    add("--report", action="store_true", help="also write report.html, a page about the fit")
    add("--backend", **flags.choice(BACKENDS, "auto"))

    add = parser.add_argument_group("households and nested zones").add_argument
    add(
        "--spec", metavar="FILE", help="controls as expressions, as in PopulationSim's controls.csv"
    )
    add("--persons", metavar="FILE", help="the persons of the sample's households")
    add("--household-id", metavar="COL", help="the column that links persons to households")
    add("--crosswalk", metavar="FILE", help="a row for each finest zone, a column for each level")
    add("--sample-zone", metavar="COL", help="keep each record within its own zone or area")

    _add_findings(parser)
    flags.add_output_directory(parser, required=False)
    group = parser.add_argument_group("large runs")
    add = group.add_argument
    add("--resume", action="store_true", help="finish a run that was interrupted")
    add(
        "--member-range",
        metavar="START:STOP",
        help="only these of the members, as one task of a job array",
    )
    flags.add_progress(group)
    flags.add_cache(group)
    flags.add_scheduler(group)
    _add_sharing(parser)
    flags.add_dialect(parser)


def _add_findings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("small-area estimates").add_argument
    add(
        "--estimate",
        help="write estimates.csv: these columns of the sample by zone, with intervals",
        **flags.COLUMNS,
    )
    add("--lives-in", metavar="COL", help="the sample's column of each respondent's zone or area")
    add(
        "--interval",
        **flags.choice(
            INTERVALS, None, "by default truth, with --lives-in, a bootstrap or replicates"
        ),
    )
    add("--statistic", **flags.choice(STATISTICS, "mean"))
    add("--level", metavar="NAME", help="of the controls or the crosswalk (default: the finest)")
    add("--confidence", type=flags.number, default=0.95, metavar="P", help="default: 0.95")
    add(
        "--categorical",
        action=argparse.BooleanOptionalAction,
        help="a row for each value of the columns (default: for labels, and not for numbers)",
    )
    add(
        "--validate",
        action="store_true",
        help="write validation.csv: how well each control table is predicted by the others",
    )


def _add_sharing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "one run in several processes (all must see the same --out)"
    ).add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="which this is, from 0")
    add(
        "--process-timeout",
        type=int,
        default=300,
        metavar="SECONDS",
        help="how long to wait for a process that is missing or silent (default: 300)",
    )
