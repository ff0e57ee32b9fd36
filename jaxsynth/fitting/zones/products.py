"""The Hessians of nested zones whose kinds add to few of the controls."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.gram import from_upper, gram
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import run_sums
from jaxsynth._backend.sparse import Sparse, totals


class Products(NamedTuple):
    """The products of columns from which the Hessians of sparse nested zones are made.

    A zone's Hessian is Aᵀ diag(s) A, where A is the incidence and s holds the slopes of the zone's
    weights. Levels often repeat each other's controls, so this is computed only for the distinct
    columns of A, and each level picks its entries from the result. It is computed for all the
    finest zones at once. A larger zone's is the sum over the zones within it.
    """

    distinct: Sparse
    """(kinds, distinct columns)."""
    pairs: Sparse | None
    """The product of each pair of those columns, or `None` if they are too many to keep."""
    places: tuple[Array, ...]
    """For each level, the distinct column of each control."""
    capped_rows: Array = None
    """(capped kinds, distinct columns)."""

    def with_caps(self, capped: Array) -> "Products":
        """Return a copy that holds the dense rows of the `capped` kinds."""
        xp, (kinds, width) = namespace(capped), self.distinct.shape
        if not len(capped):
            return self._replace(capped_rows=xp.zeros((0, width)))
        chosen = xp.astype(capped[:, None] == xp.arange(kinds), self.distinct.values.dtype)
        return self._replace(capped_rows=totals(chosen, self.distinct))

    def hessian(
        self, slopes: Array, capped: Array, parents: Sequence[Array], zones: Sequence[int]
    ) -> list[Array]:
        """Return the Hessian in the form of `ZoneIncidence.hessian`.

        There is an array for each level, from the finest. Each zone has a row for each of its own
        controls. The columns are those controls, then the controls of the zones above, and then
        the caps. A cap acts as a further control of the last level, which counts just one kind, so
        that level has a row for each cap too.

        `slopes`, (finest zones, kinds), are the weights' derivatives in their logits. `capped`
        lists the kinds that have a cap, and must be what `with_caps` was given. For each level,
        `zones` gives the number of zones, and `parents` each one's zone in the next level.
        """
        xp, width = namespace(slopes), self.distinct.shape[1]
        if self.pairs is None:
            products = gram(self.distinct, slopes)
        else:
            products = from_upper(totals(slopes, self.pairs), width)
        of_capped, rows = xp.take(slopes, capped, axis=1), []
        for level, columns in enumerate(self.places):
            if level:
                products, of_capped = (
                    run_sums(x, parents[level - 1], zones[level], axis=0)
                    for x in (products, of_capped)
                )
            above = xp.concat(self.places[level:])
            block = xp.take(xp.take(products, columns, axis=1), above, axis=2)
            caps = of_capped[:, None, :] * take_rows(self.capped_rows.T, columns)
            rows.append(xp.concat([block, caps], axis=2))
        same = xp.where(capped[:, None] == capped, of_capped[:, None, :], 0.0)
        rows[-1] = xp.concat([rows[-1], xp.concat([caps.mT, same], axis=2)], axis=1)
        return rows
