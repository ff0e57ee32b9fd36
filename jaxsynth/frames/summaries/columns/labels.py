"""Choose the labels that a summary publishes: merge spellings, and pool the rare as `OTHER`."""

import numpy as np

from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import fold, tidy
from jaxsynth.frames.summaries.columns.column_types import Encoded, label_key

OTHER = "(other)"


def tidy_labels(place: str, column: Encoded, min_count: int) -> Encoded:
    """Sort the labels, unless they have an order, and keep one spelling of each.

    Labels arrive in order of first occurrence. Publishing them in that order would reveal the
    table's first record. `place` names the column in warnings.
    """
    categorical = column.traits.get("categorical")
    if categorical != "ordered":
        order = sorted(range(len(column.labels)), key=lambda i: label_key(column.labels[i]))
        column = column._replace(labels=[column.labels[i] for i in order])
        column = column.with_levels(np.argsort(order))
    return column if categorical else _one_spelling(place, column, min_count)


def _one_spelling(place: str, column: Encoded, min_count: int) -> Encoded:
    """Merge the spellings of each label into its commonest spelling.

    Case may matter, as in the genotypes Aa and aa. So a spelling that differs in case is merged
    only if fewer than `min_count` records have it.
    """
    labels, counts = column.labels, column.counts
    counted_as = np.arange(len(labels))
    by_spelling: dict[str, int] = {}
    ignoring_case: dict[str, int] = {}
    for code in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        commonest = ignoring_case.setdefault(fold(labels[code]), code)
        chosen = commonest if counts[code] < min_count else code
        counted_as[code] = by_spelling.setdefault(tidy(labels[code]), chosen)
    if (merged := np.flatnonzero(counted_as != np.arange(len(labels)))).size:
        doubt(
            f"{place}: {merged.size:,} other spelling(s) of a label were counted with it, such as "
            f"{labels[merged[0]]!r} with {labels[counted_as[merged[0]]]!r}."
        )
    pairs = ((ignoring_case[fold(labels[code])], code) for code in by_spelling.values())
    if apart := next(((one, other) for one, other in pairs if one != other), None):
        doubt(
            f"{place}: {labels[apart[0]]!r} and {labels[apart[1]]!r} differ only in case, and are "
            "kept apart. If they are one label, spell them alike."
        )
    return column.with_levels(counted_as)


def common_labels(column: Encoded, least: int) -> Encoded | None:
    """Keep only the labels of `least` records or more. Return `None` if there are none.

    The rare labels become `OTHER`. If even together they have fewer than `least` records, they join
    the commonest label. In an ordered column each joins the nearest common one, to keep the order.
    """
    counts = column.counts
    common = np.flatnonzero(counts >= least)
    if not len(common):
        return None
    labels = [column.labels[code] for code in common]
    pool = int(np.argmax(counts[common]))
    ordered = column.traits.get("categorical") == "ordered"
    if not ordered and counts.sum() - counts[common].sum() >= least:
        if OTHER not in labels:
            labels.append(OTHER)
        pool = labels.index(OTHER)
    recoded = np.full(len(counts), pool)
    if ordered:
        recoded = np.searchsorted((common[1:] + common[:-1]) / 2, np.arange(len(counts)))
    recoded[common] = np.arange(len(common))
    return column._replace(labels=labels).with_levels(recoded)
