"""Evaluate the expressions of a control spec by walking a whitelist of syntax, never by `eval`."""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits, numerals
from jaxsynth.frames.files.labels import listing, match, suggest
from jaxsynth.frames.files.table import Table

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_LOGIC: dict[type, Callable[[Any, Any], Any]] = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_}
_ORDER: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_SIDES = {"both": (1, 1), "left": (1, 0), "right": (0, 1), "neither": (0, 0)}


@dataclass(frozen=True)
class _Column:
    table: Table
    name: str


def evaluate(expression: str, name: str, table: Table) -> tuple[np.ndarray, list[str]]:
    """The value for each row of the `table` called `name`, and remarks on labels not found.

    A condition gives 0 or 1, and arithmetic on a missing value gives NaN.
    """
    tree = parse(expression)
    walker = _Walker(name, table)
    with np.errstate(all="ignore"):
        values = walker.numbers(walker.visit(tree, 1))
    return np.broadcast_to(values, len(table)), walker.remarks


def parse(expression: str) -> ast.expr:
    limits.require_at_most("the expression's length", len(expression), limits.EXPRESSION_LENGTH)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(_with_plain_spaces(expression), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise InputError(f"the expression cannot be read: {getattr(error, 'msg', error)}") from None
    except (RecursionError, MemoryError):
        raise InputError("the expression is nested too deeply") from None


def columns_read(tree: ast.expr, name: str, table: Table) -> set[str]:
    """The columns of the `table` called `name` that a valid expression reads."""
    found = set()
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ast.Name(owner), column) | ast.Subscript(
                ast.Name(owner), ast.Constant(str(column))
            ) if owner == name:
                found.add(table.column(column))
    return found


class _Walker:
    """Values are a `_Column`, a string, or a NumPy array or scalar of floats or booleans."""

    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table
        self.remarks: list[str] = []

    def visit(self, node: ast.expr, depth: int) -> Any:
        limits.require_at_most("the expression's nesting", depth, limits.EXPRESSION_DEPTH)

        def inner(child: ast.expr) -> Any:
            return self.visit(child, depth + 1)

        match node:
            case ast.Constant(bool(value)):
                return np.bool_(value)
            case ast.Constant(int(value) | float(value)) if not 1e308 < abs(value) != np.inf:
                return np.float64(value)
            case ast.Constant(str(value)):
                return value
            case ast.Attribute(ast.Name("np"), "inf"):
                return np.float64(np.inf)
            case ast.Attribute(ast.Name(owner), column) | ast.Subscript(
                ast.Name(owner), ast.Constant(str(column))
            ):
                if owner != self.name:
                    raise InputError(
                        f"only columns of {self.name} can be used here, not {owner}.{column}"
                    )
                return _Column(self.table, self.table.column(column))
            case ast.UnaryOp(ast.Invert(), operand):
                return ~self.truth(inner(operand))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self.numbers(inner(operand)) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(_, op, _) if type(op) in _LOGIC:
                return reduce(_LOGIC[type(op)], (self.truth(inner(x)) for x in _chain(node, op)))
            case ast.BinOp(_, ast.Add() as op, _):
                return reduce(np.add, (self.numbers(inner(x)) for x in _chain(node, op)))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self.numbers(inner(left)), self.numbers(inner(right)))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
                return self.equal(inner(left), inner(right)) ^ isinstance(op, ast.NotEq)
            case ast.Compare(left, [op], [right]) if type(op) in _ORDER:
                return _ORDER[type(op)](self.numbers(inner(left)), self.numbers(inner(right)))
            case ast.Compare(_, [_, _, *_]):
                raise InputError(
                    "comparisons cannot be chained; bracket each, as in (a > 1) & (a < 5)"
                )
            case ast.Call(ast.Attribute(ast.Name("np" | "pd"), name), [first, *arguments], []):
                return self.call(node, name, first, arguments, [], inner)
            case ast.Call(ast.Attribute(owner_node, method), arguments, keywords):
                return self.call(node, method, owner_node, arguments, keywords, inner)
            case ast.BoolOp() | ast.UnaryOp(ast.Not()):
                raise InputError("write & | ~ for and, or, not, with each comparison in brackets")
        raise _refusal(node)

    def call(
        self,
        node: ast.expr,
        method: str,
        owner: ast.expr,
        arguments: list[ast.expr],
        keywords: list[ast.keyword],
        inner: Callable[[ast.expr], Any],
    ) -> Any:
        match method, arguments, keywords:
            case "isna" | "isnull" | "isnan" | "notna" | "notnull", [], []:
                return self.missing(inner(owner)) ^ method.startswith("not")
            case "isfinite", [], []:
                return np.isfinite(self.numbers(inner(owner)))
            case "fillna", [filler], []:
                values = self.numbers(inner(owner))
                return np.where(np.isnan(values), self.numbers(inner(filler)), values)
            case "astype", [
                ast.Name("int" | "float" as to) | ast.Constant("int" | "float" as to)
            ], []:
                values = self.numbers(inner(owner))
                return np.trunc(values) if to == "int" else values
            case "where", [yes, no], [] if _is_numpys(node):
                return np.where(
                    self.truth(inner(owner)), *(self.numbers(inner(x)) for x in (yes, no))
                )
            case "isin", [ast.Call(ast.Name("range"), [_] | [_, _] as ends, [])], []:
                low, high = [0, *(self.numbers(inner(end)) for end in ends)][-2:]
                values = self.numbers(inner(owner))
                return (low <= values) & (values < high) & (values == np.floor(values))
            case "isin", [ast.List(items) | ast.Tuple(items) | ast.Set(items)], []:
                value, found = inner(owner), np.False_
                for item in items:
                    found = found | self.equal(value, inner(item))
                return found
            case "between", [low, high], [] | [ast.keyword("inclusive", ast.Constant(str()))]:
                sides = _SIDES.get(ast.literal_eval(keywords[0].value) if keywords else "both")
                if sides:
                    x, a, b = (self.numbers(inner(part)) for part in (owner, low, high))
                    return (x >= a if sides[0] else x > a) & (x <= b if sides[1] else x < b)
        raise _refusal(node)

    def numbers(self, value: Any) -> Any:
        if isinstance(value, str):
            raise InputError(f"the text {value!r} can be used only with ==, != and isin")
        if not isinstance(value, _Column):
            return np.asarray(value, dtype=float)
        parsed = _parsed(value)
        if np.isnan(parsed).any() and (bad := np.isnan(parsed) & ~self.missing(value)).any():
            row = int(np.argmax(bad))
            cell = value.table.text(value.name)[row].as_py()
            raise InputError(f"{value.table.place(row, value.name)}: {cell!r} is not a number")
        return parsed

    def truth(self, value: Any) -> Any:
        numbers = self.numbers(value)
        if not np.isin(numbers, (0, 1)).all():
            raise InputError(
                "& | ~ need conditions; bracket each comparison, as in (a > 1) & (b == 2)"
            )
        return numbers == 1

    def missing(self, value: Any) -> Any:
        if isinstance(value, _Column):
            return numerals.is_missing(value.table.text(value.name))
        return np.isnan(self.numbers(value))

    def equal(self, left: Any, right: Any) -> Any:
        if isinstance(right, _Column) and not isinstance(left, _Column):
            left, right = right, left
        if not isinstance(left, _Column):
            return self.numbers(left) == self.numbers(right)
        if isinstance(right, str):
            codes, labels = left.table.categories(left.name)
            (position,) = match([right], labels)
            alike = [
                labels[i] for i in np.flatnonzero(match(labels, [right]) == 0) if i != position
            ]
            if alike:
                self.remarks.append(f"{left.name} {listing(alike)} is not counted as {right!r}.")
            elif position < 0:
                self.remarks.append(f"no row has {left.name} {right!r}. {suggest(right, labels)}")
            return codes == position
        if isinstance(right, _Column):
            texts = [np.asarray(x.table.text(x.name), dtype=object) for x in (left, right)]
            return (_parsed(left) == _parsed(right)) | (
                (texts[0] == texts[1]) & ~self.missing(left)
            )
        values = _parsed(left)
        if np.isnan(values).any() and (words := np.isnan(values) & ~self.missing(left)).any():
            row = int(np.argmax(words))
            cell = left.table.text(left.name)[row].as_py()
            self.remarks.append(f"{left.table.place(row, left.name)}: {cell!r} equals no number.")
        return values == self.numbers(right)


def _with_plain_spaces(expression: str) -> str:
    """Outside quotes, a no-break space or a line break from a spreadsheet is a space."""
    parts = re.split(r"""('[^']*'|"[^"]*")""", expression)
    parts[::2] = [re.sub(r"[\s\u200b]", " ", part) for part in parts[::2]]
    return "".join(parts).strip()


def _is_numpys(call: ast.expr) -> bool:
    """pandas has a `where` too, which takes its arguments in another order."""
    match call:
        case ast.Call(ast.Attribute(ast.Name("np"))):
            return True
    return False


def _chain(node: ast.expr, operator: ast.operator) -> list[ast.expr]:
    """The terms of `a | b | c`, which is a long list and not a deep nest."""
    terms = []
    while isinstance(node, ast.BinOp) and type(node.op) is type(operator):
        terms.append(node.right)
        node = node.left
    return [node, *reversed(terms)]


def _parsed(column: _Column) -> np.ndarray:
    """A column as numbers, with True and False as 1 and 0."""
    values = column.table.parsed(column.name)
    if np.isnan(values).any():
        cells = column.table.text(column.name)
        for number, word in enumerate(("(?i)false", "(?i)true")):
            values = np.where(numerals.matches(cells, word), number, values)
    return values


def _refusal(node: ast.expr) -> InputError:
    kind = (
        f"the call of {node.func.attr}"
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        else type(node).__name__
    )
    return InputError(
        f"{kind} at character {node.col_offset + 1} is not allowed. An expression may hold "
        "columns, constants, np.inf, comparisons, & | ~, arithmetic, isna(), notna(), "
        "isin([...]), between(low, high), fillna(x), astype(int) and np.where(a, b, c)"
    )
