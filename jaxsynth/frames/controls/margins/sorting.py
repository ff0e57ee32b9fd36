"""Tell a table's categories from their totals, subtotals and subdivisions.

A *name* is a header or a label, and is referred to by its position. Its *path* is its parts from
the broadest down, such as ("total", "male", "5 to 9"), but with `ANY` for a word like "total". An
*observation* is one place where all the names have a count, such as a zone.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.names import ANY, Name, are_dates, covers
from jaxsynth.frames.controls.sums import NOTABLE, find_sums, sum_among
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import flag, listing, may_be_total
from jaxsynth.frames.files.total_rows import adds_up

# A category: one label for each attribute.
Cell = tuple[str, ...]

_PLAIN_TOTAL = 30
"""A total that is not labelled as one is accepted without a warning from this size up."""


@dataclass
class Group:
    """The names that make up one margin, and the name that gives its total, if there is one."""

    cells: dict[int, Cell]
    """Names with the same cell are added up."""
    total: int | None = None


class Sorter:
    """Sorts a table's headers, or one column's labels, into categories and what is left out.

    Call `take` or `take_all` for each margin, then `explain` for the names left over, and `record`.
    """

    def __init__(self, where: str, names: Sequence[Name], counts: np.ndarray) -> None:
        """Start with every name undecided. `counts` has the shape (names, observations)."""
        self.where, self.names, self.counts = where, names, counts
        self.paths = [name.path for name in names]
        self.undecided = list(range(len(names)))
        self.groups: list[Group] = []
        self._wholes: list[int] = []
        self._left_out: dict[str, list[int]] = defaultdict(list)

    def take(self, cells: Mapping[int, Cell], spare: Sequence[int] = ()) -> Group:
        """Make a group of the names in `cells`, less those whose paths show them to be (sub)totals.

        `spare` are bands that finer ones have replaced. They are set aside and need no explanation.
        """
        alike: dict[Cell, list[int]] = defaultdict(list)
        for at, cell in cells.items():
            alike[cell].append(at)
        kept = {at: cell for cell, same in alike.items() for at in self._parts_of_one(same)}
        others = [at for at in self.undecided if at not in cells and at not in spare]
        depth = max((len(self.paths[at]) for at in kept), default=0)
        wholes = {
            at: parts
            for at in [*kept, *others]
            if (len(self.paths[at]) < depth or (ANY in self.paths[at] and at not in kept))
            and (parts := [x for x in kept if covers(self.paths[at], self.paths[x])])
        }
        group = Group({at: kept[at] for at in sorted(kept) if at not in wholes})
        for at, parts in wholes.items():
            self._take_whole(at, [x for x in parts if x in group.cells], group)
        self.undecided = [at for at in others if at not in wholes]
        self.groups.append(group)
        return group

    def take_all(self, cells: Mapping[int, Cell]) -> Group:
        """Like `take`, but for names that no sample has confirmed as categories.

        Any of them may be a total, so their wording and their counts are checked for that too.
        """
        totals = [at for at in cells if self.names[at].is_total]
        named = {at: cell for at, cell in cells.items() if at not in totals}
        self.undecided, rest = list(cells), [at for at in self.undecided if at not in cells]
        group = self.take(named or cells)
        self._wholes += self.undecided
        self._left_out["a total"] += self.undecided
        self.undecided = rest
        for at in [at for at in group.cells if self._sounds_like_total(at)]:
            others = [x for x in group.cells if x != at]
            if len(others) > 1 and adds_up(self.counts[at], self.counts[others]):
                del group.cells[at]
                self._take_whole(at, others, group)
        members = np.array(list(group.cells))
        for total in find_sums(self.counts[members], [np.arange(len(members))]):
            at, parts = members[total.whole], self._shown(members[total.parts].tolist(), 3)
            said = f"{self.where}: {self.names[at].text!r} adds up {parts}"
            if total.certain or self._sounds_like_total(at):
                del group.cells[at]
                doubt(f"{said}, and is left out as their total.")
            else:
                doubt(f"{said}, but is used as a category. If it is their total, label it so.")
        return group

    def explain(self) -> list[int]:
        """Leave out the undecided names that are totals, subtotals or subdivisions.

        Returns the names that are still unexplained and have counts.
        """
        for at in [*self.undecided]:
            if any(self._is_total(at, group) for group in self.groups):
                self._wholes.append(at)
                self._leave(at, "a total")
        for at in [*self.undecided]:
            has_counts = np.nansum(self.counts[at]) > 0
            if has_counts and any(self._is_subtotal(at, group) for group in self.groups):
                self._leave(at, "a subtotal")
        for group in self.groups:
            self._leave_subdivisions(group)
        largest = max((np.nansum(self.counts[list(g.cells)]) for g in self.groups), default=np.inf)
        for at in [*self.undecided]:
            if self._sounds_like_total(at) and np.nansum(self.counts[at]) >= largest / 2:
                self._wholes.append(at)
                self._leave(at, "a total")
        for group in self.groups:
            self._find_total(group)
        return [at for at in self.undecided if np.nansum(self.counts[at]) > 0]

    def is_complete(self, group: Group) -> bool:
        """Whether a group adds up to a total that the table gives."""
        parts = self.counts[list(group.cells)]
        return group.total is not None and adds_up(self.counts[group.total], parts)

    def record(self) -> None:
        """Record which names were left out, and why."""
        empty = [at for at in self.undecided if not np.nansum(self.counts[at])]
        self._left_out["empty, and unknown to the sample"] += empty
        for reason, positions in self._left_out.items():
            if positions:
                note(f"{self.where}: left out as {reason}: {self._shown(positions, 50)}.")

    def _parts_of_one(self, same: list[int]) -> list[int]:
        """Choose which of the names that fall in one category are to be added up."""
        if len(same) == 1:
            return same
        if len({self.paths[at] for at in same}) < len(same):
            raise InputError(f"{self.where} gives the category {self._shown(same, 2)} twice")
        top = [x for x in same if not any(covers(self.paths[at], self.paths[x]) for at in same)]
        for at in top:
            if len(top) > 2 and adds_up(self.counts[at], self.counts[[x for x in top if x != at]]):
                top = [at]
                break
        self._left_out["finer than the sample's categories"] += [x for x in same if x not in top]
        if len(top) > 1:
            common = set.intersection(*(set(self.paths[at]) for at in top))
            apart = [part for at in top for part in self.paths[at] if part not in common]
            if are_dates(apart):
                raise InputError(
                    f"{self.where}: {self._shown(top)} count the same category at several dates. "
                    f"Keep one ({flag('drop', list(dict.fromkeys(apart))[:-1])})"
                )
            doubt(
                f"{self.where}: {self._shown(top)} are added up, as the sample has them as one. "
                "If they differ by zone or by date, put that in a column of its own."
            )
        return top

    def _take_whole(self, at: int, parts: list[int], group: Group) -> None:
        """Leave out a name as the group's total, or as a subtotal of `parts`."""
        if len(parts) == len(group.cells):
            self._wholes.append(at)
            self._left_out["a total"].append(at)
            return
        self._left_out["a subtotal"].append(at)
        known = np.nansum(self.counts[parts]) > 0 and not np.isnan(self.counts[parts]).any()
        if known and not adds_up(self.counts[at], self.counts[parts]):
            doubt(
                f"{self.where}: {self.names[at].text!r} is left out as the subtotal of "
                f"{self._shown(parts, 3)}, though they do not add up to it."
            )

    def _is_total(self, at: int, group: Group) -> bool:
        """Whether a name's counts are the sum of a group's. Warn if the evidence is weak."""
        whole, parts = self.counts[at], self.counts[list(group.cells)]
        plain = self._sounds_like_total(at) or np.count_nonzero(whole > 0) > 4
        if (len(parts) < 2 and not plain) or not adds_up(whole, parts, closely=not plain):
            return False
        if not self._sounds_like_total(at) and (np.nansum(whole) < _PLAIN_TOTAL or len(parts) < 2):
            doubt(
                f"{self.where}: {self.names[at].text!r} is not in the sample, and is taken for a "
                "total, since it adds up the others."
            )
        return True

    def _is_subtotal(self, at: int, group: Group) -> bool:
        """Whether a name's counts are the sum of some of a group's. Warn if that is unsure."""
        members = list(group.cells)
        if len(self.paths[at]) > 1:
            for part in self.paths[at]:
                related = [x for x in members if part in self.paths[x]]
                if len(related) > 1 and adds_up(self.counts[at], self.counts[related]):
                    return True
        subtotal = sum_among(self.counts[at], self.counts[members])
        if not subtotal:
            return False
        parts = [members[i] for i in subtotal.parts]
        exact = adds_up(self.counts[at], self.counts[parts], closely=True)
        if not subtotal.chance < (1 / NOTABLE if exact else NOTABLE):
            return False
        if not (subtotal.certain or (self._sounds_like_total(at) and exact)):
            doubt(
                f"{self.where}: {self.names[at].text!r} is not in the sample, and is taken for a "
                f"subtotal, since it adds up {self._shown(parts, 3)}."
            )
        return True

    def _leave_subdivisions(self, group: Group) -> None:
        """Leave out the undecided names that together add up to one of the group's categories."""
        for at in group.cells:
            rest = np.array(self.undecided, int)
            split = sum_among(self.counts[at], self.counts[rest]) if len(rest) > 1 else None
            if split and split.chance < NOTABLE:
                if not split.certain:
                    doubt(
                        f"{self.where}: {self._shown(rest[split.parts].tolist())} are not in the "
                        f"sample, and are taken for parts of {self.names[at].text!r}."
                    )
                for part in rest[split.parts]:
                    self._leave(part, "finer than the sample's categories")

    def _find_total(self, group: Group) -> None:
        """Set a group's total: one that it adds up to, or else one that the names point to."""
        members = list(group.cells)

        def rank(at: int) -> tuple[bool, bool, int]:
            above = all(covers(self.paths[at], self.paths[x]) for x in members)
            return adds_up(self.counts[at], self.counts[members]), above, len(self.paths[at])

        group.total = max(self._wholes, key=rank, default=None)

    def _sounds_like_total(self, at: int) -> bool:
        """Whether a name's wording suggests a total."""
        return ANY in self.paths[at][-1:] or may_be_total(self.names[at].text.rpartition("=")[2])

    def _leave(self, at: int, reason: str) -> None:
        self.undecided.remove(at)
        self._left_out[reason].append(at)

    def _shown(self, positions: Sequence[int], most: int = 8) -> str:
        return listing([self.names[at].text for at in positions], most)
