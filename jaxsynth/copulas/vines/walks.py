"""Walks over the edges of a C- or D-vine (Aas, Czado, Frigessi and Bakken 2009).

The variables lie along the first axis, in the vine's order. Edge (i, j), with i < j, joins two of
them given those before i (C) or those between them (D). Each walk is one loop over the edges, so
the families' formulas are compiled once, however many columns there are.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array, arange, constant, namespace
from jaxsynth._backend.control import scan, tree_map
from jaxsynth._backend.indexed.indexing import put_rows
from jaxsynth.copulas.vines.pairs import PairCopula, evaluate, swapped


def edges_of(structure: str, columns: int, trees: int) -> list[tuple[int, int]]:
    """Return the edges of the first `trees` trees, tree by tree."""
    return [
        (t if structure == "c" else j - t - 1, j)
        for t in range(trees)
        for j in range(t + 1, columns)
    ]


def climb(
    visit: Callable[[Array, Array, Any], tuple[PairCopula, Any]],
    u: Array,
    inputs: Any,
    structure: str,
    trees: int,
) -> Any:
    """Visit the edges from the first tree up, and stack their outputs along a first axis.

    `u` (columns, ..., n) holds the uniform values, and `inputs` has an entry for each edge, or is
    `None`. `visit` gets an edge's two conditional values and its entry. It returns the edge's
    copulas (...), which give the next tree its conditional values, and an output.
    """
    xp = namespace(u)
    d = u.shape[0]
    rows = np.array(edges_of(structure, d, trees))
    if structure == "d":
        # A variable is conditioned on those after it in row i, and on those before it in row d + j.
        u, rows = xp.concat([u, u]), rows + np.array([0, d])

    def step(values: Array, edge: tuple[Array, Any]) -> tuple[Array, Any]:
        at, given = edge
        both = xp.take(values, at, axis=0)
        pair, output = visit(both[0, ...], both[1, ...], given)
        pair = over_rows(pair)
        if structure == "c":
            conditional = evaluate(pair, "h", both[:1, ...], both[1:, ...])
            return put_rows(values, at[1:], conditional), output
        rotations = xp.stack([swapped(pair).rotation, pair.rotation])
        new = evaluate(
            dataclasses.replace(pair, rotation=rotations), "h", xp.flip(both, axis=0), both
        )
        return put_rows(values, at, new), output

    # Adding 0 makes the copy that `put_rows` writes into.
    return scan(step, u + 0, (constant(rows, arange(0, u)), inputs))[1]


def descend(pairs: PairCopula, points: Array, structure: str, trees: int) -> Array:
    """Turn independent uniform points (columns, ..., n) into draws from the vine.

    `pairs` (edges, ...) holds the copulas, in the order of `edges_of`.
    """
    xp = namespace(points)
    edges = edges_of(structure, points.shape[0], trees)
    # One variable after another, each from its highest tree down.
    sequence = sorted(range(len(edges)), key=lambda e: (edges[e][1], -e))
    index = arange(0, points)
    pairs = tree_map(lambda x: xp.take(x, constant(sequence, index), axis=0), over_rows(pairs))

    def step(state: tuple[Array, Array], edge: tuple[Array, PairCopula]) -> tuple[Any, None]:
        (conditions, drawn), (at, pair) = state, edge
        first, second = xp.take(conditions, at[:1], axis=0), xp.take(drawn, at[1:], axis=0)
        second = evaluate(pair, "h_inverse", first, second)
        if structure == "d":
            first = evaluate(swapped(pair), "h", second, first)
            conditions = put_rows(conditions, at, xp.concat([first, second]))
        return (conditions, put_rows(drawn, at[1:], second)), None

    places = constant([edges[e] for e in sequence], index)
    return scan(step, (points + 0, points + 0), (places, pairs))[0][1]


def choose_order(strength: Array, structure: str) -> Array:
    """Choose an order (..., columns) that puts the strongest links in the first trees.

    `strength` (..., columns, columns) measures each pair's dependence. A C-vine's next root has the
    strongest links to the columns that remain. A D-vine's path starts at the column whose
    second-strongest link is weakest, and always follows the strongest link to an unused column.
    """
    xp = namespace(strength)
    index = arange(strength.shape[-1], strength)
    strength = xp.where(index[:, None] == index, 0.0, strength)

    def pick(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        remaining, score = state
        if structure == "c":
            score = xp.sum(xp.where(remaining[..., None, :], strength, 0.0), axis=-1)
        best = xp.argmax(xp.where(remaining, score, -xp.inf), axis=-1)
        chosen = best[..., None] == index
        return (
            remaining & ~chosen,
            xp.sum(xp.where(chosen[..., None], strength, 0.0), axis=-2),
        ), best

    runner_up = xp.sort(strength, axis=-1)[..., max(strength.shape[-1] - 2, 0)]
    state = xp.ones_like(runner_up, dtype=xp.bool), -runner_up
    return xp.moveaxis(scan(pick, state, index)[1], 0, -1)


def over_rows(pairs: PairCopula) -> PairCopula:
    """Give the copulas a last axis, which broadcasts over rows."""
    return tree_map(lambda x: x[..., None], pairs)
