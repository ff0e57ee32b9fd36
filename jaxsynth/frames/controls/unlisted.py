"""Records that are in none of a table's categories: other labels, and questions left unanswered."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.frames.controls.geography import Geography
from jaxsynth.frames.controls.margins.spellings import read_band
from jaxsynth.frames.controls.sets import ControlSet, Unlisted
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import listing

_MUCH = 0.1
"""More of the sample than this in no category of a table suggests a misreading."""
_SHORT = 0.9
"""A table with less than this share of the population covers only some of it."""


def with_unlisted(
    sets: Sequence[ControlSet], geography: Geography, weights: np.ndarray, keep: bool
) -> list[ControlSet]:
    """Set the targets of records that are in no category of a table.

    The target is 0, with two exceptions. If the table adds up to less than the population, these
    records are left uncontrolled. With `keep`, those who gave no answer keep their share.
    """
    settled = []
    for each in sets:
        lost = each.unlisted
        if lost is not None and _falls_short(each, sets, geography):
            doubt(
                f"{each.table.name} never lists {lost.labels}, and adds up to less than the "
                "population. Those are taken to be the rest, and left uncontrolled."
            )
            each = replace(each, targets=np.where(lost.controls, np.nan, each.targets))
        elif lost is not None:
            if not keep or (lost.controls & ~lost.gaps).any():
                _tell_of_zero_target(each, lost, weights, keep)
            if keep and lost.gaps.any():
                each = _with_gaps_kept(each, lost.gaps, sets, weights)
        settled.append(each)
    return settled


def _tell_of_zero_target(each: ControlSet, lost: Unlisted, weights: np.ndarray, keep: bool) -> None:
    """Warn that the records in none of a table's categories get a target of 0, with remedies."""
    said = (
        f"{each.table.name} never lists {lost.labels}, so the {lost.rows:,} sample row(s) with "
        f"that have a target of 0{' unless it is a gap' if keep else ''}."
    )
    if (share := each.share(lost.controls & ~lost.gaps, weights)) > _MUCH:
        said += (
            f" {share:.0%} of the sample lies in none of its categories, "
            f"{listing(np.array(each.names)[~lost.controls].tolist(), 4)}. If an outermost band is "
            "open, write it like '80+' or 'under 5'. If these are codes, say what the table calls "
            "the sample's values (--recode)."
        )
    if lost.gaps.any() and not keep:
        said += " To keep those who gave no answer, set unanswered (--unanswered keep)."
    # Tables seldom list those who gave no answer, and `16-39` clearly leaves out children. Neither
    # case stops a strict run, unless it covers much of the sample.
    bands = [read_band(x.partition("=")[2]) for x in np.array(each.names)[~lost.controls]]
    plain_ends = all(x and (x.band.is_range or x.says == "closed") for x in bands)
    # But bands that begin at 0 are meant to hold everyone, and have probably lost their last one.
    plain_ends &= any(x and x.says == "closed" for x in bands) or all(
        x and x.band.low > 0 for x in bands
    )
    few_gaps = each.share(lost.gaps, weights) <= _MUCH
    doubt(said, stops=not (few_gaps and (share == 0 or (plain_ends and share < 0.5))))


def _falls_short(each: ControlSet, sets: Sequence[ControlSet], geography: Geography) -> bool:
    """Whether a table adds up to well under its stated total, or under the first table's."""
    first = next(other for other in sets if other.counts_all == each.counts_all)
    complete = ~np.isnan(each.targets).any(axis=1)
    whole = each.stated
    if whole is None and first is not each and first.zones is geography.levels[0]:
        level = next(i for i, zones in enumerate(geography.levels) if zones is each.zones)
        whole = np.bincount(geography.of_zone[level], first.targets.sum(axis=1), len(each.zones))
    if whole is None:
        return False
    complete &= ~np.isnan(whole)
    return bool(each.targets[complete].sum() < _SHORT * whole[complete].sum())


def _with_gaps_kept(
    each: ControlSet, gaps: np.ndarray, sets: Sequence[ControlSet], weights: np.ndarray
) -> ControlSet:
    """Add one control for all who gave no answer, and scale the other targets down to fit it."""
    codes, entries = each.codes, each.entries
    if entries is None:
        codes = np.where(gaps, np.count_nonzero(~gaps), np.cumsum(~gaps) - 1)[codes]
    else:
        entries = np.column_stack([entries[:, ~gaps], entries[:, gaps].sum(axis=1)])
    share = _expected_share(each, each.added(gaps) * weights, sets, weights)
    variances = each.all_variances[:, ~gaps]
    variances = np.column_stack(
        [variances * (1 - share[:, None]) ** 2, variances.sum(axis=1) * share**2]
    )
    totals = np.nansum(each.targets, axis=1)
    if each.stated is not None:
        suppressed = np.isnan(each.targets).any(axis=1) & ~np.isnan(each.stated)
        totals = np.where(suppressed, each.stated, totals)
    attribute = each.title.strip("'")
    note(
        f"{each.table.name}: records with a gap in {each.title} keep "
        f"{share @ totals / max(totals.sum(), 1e-300):.1%} of the population."
    )
    return replace(
        each,
        names=[*np.array(each.names)[~gaps].tolist(), f"{attribute} unanswered"],
        targets=np.column_stack([each.targets[:, ~gaps] * (1 - share[:, None]), share * totals]),
        importance=np.ones(variances.shape[1]),
        codes=codes,
        variances=variances,
        entries=entries,
    )


def _expected_share(
    each: ControlSet, gaps: np.ndarray, sets: Sequence[ControlSet], weights: np.ndarray
) -> np.ndarray:
    """Estimate the share of each zone that gave no answer.

    It starts as their share of the sample, and is scaled by how common they are in the categories
    of the zone's other tables. `gaps` is the weight that each record adds to those with no answer.
    """
    everyone = each.added(np.ones(len(each.names), bool)) * weights
    overall = gaps.sum() / everyone.sum()
    share = np.full(len(each.zones), overall)
    least, most = np.zeros_like(share), np.ones_like(share)
    for other in sets:
        if other.zones is each.zones and other.counts_all == "records" and other.unlisted is None:
            rates = divide_or_zero(
                *(np.bincount(other.codes, x, len(other.names)) for x in (gaps, everyone))
            )
            known = ~np.isnan(other.targets).any(axis=1) & (np.nansum(other.targets, axis=1) > 0)
            shares = other.targets[known] / other.targets[known].sum(axis=1, keepdims=True)
            share[known] *= shares @ rates / overall
            least[known] = np.maximum(least[known], shares @ (rates == 1))
            most[known] = np.minimum(most[known], shares @ (rates > 0))
    return np.asarray(np.clip(share, least, most))
