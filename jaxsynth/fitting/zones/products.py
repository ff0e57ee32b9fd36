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

    Levels often repeat each other's controls, so only distinct columns are multiplied. The finest
    zones' products are one sparse product, and those above are their sums.
    """

    distinct: Sparse
    """(kinds, distinct columns)."""
    pairs: Sparse | None
    """Its `pair_products`, unless they are too many to keep."""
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

        `slopes`, (finest zones, kinds), are the weights' derivatives in their logits. `capped`
        lists the kinds that have a cap, and `zones` gives the number of zones at each level.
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
