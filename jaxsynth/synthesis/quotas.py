"""What blocks that are drawn apart may each use, so that together they meet targets and caps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.random import as_keys
from jaxsynth._backend.sparse import dense
from jaxsynth.integers.round_table import round_cells
from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.dealing import NEGLIGIBLE
from jaxsynth.synthesis.design import Design
from jaxsynth.synthesis.sharing import Pools
from jaxsynth.synthesis.tally import Limits, Tally

_GOLDEN = (5**0.5 - 1) / 2
_UNWEIGHTED = 1e3
"""A kind that a zone has no weight on is further from any other than this many records."""


def handed_down(blocks: Sequence[Block], fitted: np.ndarray) -> list[list[np.ndarray]]:
    """Each block's targets by level. Of a shared zone's, it gets its fitted part in whole numbers.

    `fitted` is (blocks, controls).
    """
    design = blocks[0].stock.design
    targets = [[level.targets for level in block.levels] for block in blocks]
    for level in range(blocks[0].depth, len(design.levels)):
        columns = design.columns(level)
        zone = np.array([block.positions[level][0] for block in blocks])
        for sharers in (np.flatnonzero(zone == each) for each in np.unique(zone)):
            if len(sharers) > 1:
                parts = _whole_parts(fitted[sharers, columns], ~design.amounts[columns])
                for number, part in zip(sharers, parts, strict=True):
                    targets[number][level] = targets[number][level] * 0 + part
    return targets


def _whole_parts(parts: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Round (blocks, controls) so that each control keeps its total, and each block its tables'.

    A table is a run of controls that add up to a whole number in every block, as categories do
    whose sum the levels below have fixed.
    """
    parts, columns = parts.copy(), np.flatnonzero(whole)
    running = np.cumsum(parts[:, columns], axis=1)
    ends = np.flatnonzero((np.abs(running - running.round()) < 1e-4).all(axis=0)) + 1
    for table in filter(len, np.split(columns, ends)):
        floors = np.floor(parts[:, table])
        rest = parts[:, table] - floors
        rounded = round_cells(as_keys(0), rest, 0, shape=rest.shape, axes=((0,), (1,)))
        parts[:, table] = floors + rounded.counts
    return parts


def cap_shares(blocks: Sequence[Block], by_kind: Sequence[np.ndarray]) -> list[np.ndarray | None]:
    """For each block, (2, kinds): from where to where in each kind's cap its own part runs.

    Parts go with the fitted weights. A block that has its kinds to itself gets `None`.
    """
    total, reached = np.zeros((2, blocks[0].stock.design.kinds))
    for block, weights in zip(blocks, by_kind, strict=True):
        total[block.stock.kinds] += weights
    shares: list[np.ndarray | None] = []
    for block, weights in zip(blocks, by_kind, strict=True):
        kinds = block.stock.kinds
        ends = divide_or_zero(reached[kinds] + [0 * weights, weights], total[kinds])
        shares.append(None if (weights == total[kinds]).all() else ends)
        reached[kinds] += weights
    return shares


def record_quotas(block: Block, caps: np.ndarray, shares: np.ndarray | None) -> np.ndarray:
    """How often each record may be used in a block. Over all blocks, that adds up to its cap."""
    if shares is None:
        return caps
    design = block.stock.design
    ends = np.zeros((2, design.kinds + 1))
    ends[:, block.stock.kinds] = shares
    offsets = np.arange(len(caps)) * _GOLDEN % 1
    first, last = np.floor(caps * ends[:, design.kind] + offsets)
    return np.asarray(last - first, np.int64)


def trim_kinds(tally: Tally, weights: np.ndarray, limits: Limits) -> None:
    """Move each unit beyond a kind's quota to the likest kind that has some to spare."""
    design, kinds = tally.design, tally.block.stock.kinds
    entries, area = design.incidence[kinds], design.kind_area[kinds]
    for member in np.flatnonzero((tally.used > limits.quota).any(axis=1)):
        rows = np.flatnonzero(tally.member == member)
        counts = tally.counts[rows]
        spare = limits.quota - tally.used[member]
        for kind in np.flatnonzero(spare < 0).tolist():
            distance = _distances(entries, kind, design.units)
            distance[area != area[kind]] = np.inf
            least = 0 if limits.lowest is None else limits.lowest[:, kind]
            while spare[kind] < 0 and (can := counts[:, kind] > least).any():
                zone = np.argmax(np.where(can, counts[:, kind] - weights[:, kind], -np.inf))
                keys = distance + counts[zone] - weights[zone]
                keys += _UNWEIGHTED * (weights[zone] < NEGLIGIBLE)
                keys[spare <= 0] = np.inf
                if limits.highest is not None:
                    keys[counts[zone] >= limits.highest[zone]] = np.inf
                if keys[other := int(np.argmin(keys))] == np.inf:
                    break
                counts[zone, [kind, other]] += -1, 1
                spare[[kind, other]] += 1, -1
        changed = np.flatnonzero((counts != tally.counts[rows]).any(axis=1))
        by = (counts[changed] - tally.counts[rows[changed]]) @ entries
        tally.change(rows[changed], counts[changed], by)


def _distances(entries: Any, kind: int, units: np.ndarray) -> np.ndarray:
    """How far each kind is from one, in typical records. `entries` are NumPy's or SciPy's."""
    own = np.flatnonzero(dense(entries[[kind]]))
    shared = dense(entries[:, own])
    nearer = (np.abs(shared - shared[kind]) - np.abs(shared)) @ (1 / units[own])
    return np.asarray(abs(entries) @ (1 / units) + nearer)


def trim_records(
    design: Design, pools: Pools, quotas: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """Move each copy beyond a record's quota to another of its kind, which no control notices.

    `entries` are (3, n): a zone, a record and its copies.
    """
    _, record, copies = entries
    over = np.unique(design.kind[np.bincount(record, copies, len(quotas)) > quotas])
    if not over.size:
        return entries
    kind = design.kind[record]
    order = np.flatnonzero(np.isin(kind, over))
    order = order[np.argsort(kind[order], kind="stable")]
    parts = [np.delete(entries, order, axis=1)]
    for own in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
        records = pools.records[pools.members(kind[own[:1]])[1]]
        zones, row = np.unique(entries[0, own], return_inverse=True)
        table = np.zeros((len(zones), len(records)), np.int64)
        table[row, np.searchsorted(records, record[own])] = copies[own]
        spare, weights = quotas[records] - table.sum(axis=0), design.weights[records]
        while spare[giver := spare.argmin()] < 0 < spare[taker := spare.argmax()]:
            lead = table[:, giver] / weights[giver] - table[:, taker] / weights[taker]
            table[np.argmax(np.where(table[:, giver] > 0, lead, -np.inf)), [giver, taker]] += -1, 1
            spare[[giver, taker]] += 1, -1
        row, column = np.nonzero(table)
        parts.append(np.stack([zones[row], records[column], table[row, column]]))
    return np.hstack(parts)
