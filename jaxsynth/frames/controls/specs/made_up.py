"""Invent rows for the controls that no record has, to see which other controls overlap them."""

import ast
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.specs.expressions import columns_read, evaluate, parse
from jaxsynth.frames.files.table import Table

_MOST_TRIED, _MOST_KEPT = 4096, 16
"""For one control, at most this many rows are tried, and this many kept."""


def on_made_up_rows(
    expressions: Sequence[str], empty: Sequence[bool], owner: str, model: Table
) -> list[dict[int, float]]:
    """Return, for each expression, a map from the made-up rows that it counts to what they add.

    `empty` marks the expressions that count no record of the sample. `model` is a table of one real
    row, which the expressions call `owner`. A made-up row is a copy of it, with cells changed so
    that an empty expression counts it.
    """
    trees = [parse(expression) for expression in expressions]
    columns = set[str]().union(*(columns_read(tree, owner, model) for tree in trees))
    cells = {column: model.text(column)[0].as_py() for column in columns}

    def counted(expression: str, rows: pd.DataFrame) -> dict[int, float]:
        try:
            table = type(model)(model.name, rows, np.arange(len(rows)))
            values, _ = evaluate(expression, owner, table)
        except InputError:
            # A made-up cell may be one that the expression refuses, such as text for a number.
            return {}
        return {int(row): values[row] for row in np.flatnonzero(np.nan_to_num(values))}

    kept = []
    for expression, tree in itertools.compress(zip(expressions, trees, strict=True), empty):
        choices = {column: [cell] for column, cell in sorted(cells.items())}
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.Call):
                read = columns_read(node, owner, model)
                if len(read) == 1:
                    choices[read.pop()] += _cells_to_try(node)
        tried = itertools.product(*map(dict.fromkeys, choices.values()))
        rows = pd.DataFrame(itertools.islice(tried, _MOST_TRIED), columns=list(choices))
        kept.append(rows.take(list(counted(expression, rows))[:_MOST_KEPT]))
    made_up = pd.concat(kept, ignore_index=True)
    return [counted(expression, made_up) if len(made_up) else {} for expression in expressions]


def _cells_to_try(test: ast.expr) -> Iterator[str]:
    """Yield the values that a test of one column names, and some on either side of them."""
    for node in ast.walk(test):
        match node:
            case ast.Compare() | ast.Call() | ast.List() | ast.Tuple() | ast.Set():
                for item in ast.iter_child_nodes(node):
                    if isinstance(item, ast.Constant) and isinstance(item.value, str):
                        yield from (item.value, f"not {item.value}")
            case ast.Constant(int(value) | float(value)):
                yield from (str(value + step) for step in (0, 1, -1))
            case ast.UnaryOp(ast.USub(), ast.Constant(int(value) | float(value))):
                yield from (str(step - value) for step in (0, 1, -1))
            case ast.Attribute(_, "isna" | "isnull" | "isnan" | "notna" | "notnull"):
                yield ""
