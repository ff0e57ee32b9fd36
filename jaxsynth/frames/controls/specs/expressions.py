"""Evaluate the expressions of a control spec by walking a whitelist of syntax, never by `eval`."""

import ast
import re
import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.specs.expression_values import (
    METHODS,
    ExpressionColumn,
    PandasTable,
    array,
    numbers,
    operate,
)
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.table import Table

_OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"},
    **{ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.Pow: "pow", ast.USub: "neg", ast.UAdd: "pos"},
    **{ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"},
    **{ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
}
"""Each operator's name in the module `operator`, which is also that of pandas' method."""
_NUMPY = re.compile(
    r"logical_(and|or|xor|not)|minimum|maximum|fmin|fmax|abs|absolute|sign|floor|ceil|trunc|rint"
    r"|sqrt|exp|log|log10|log1p|isfinite|isinf|(less|greater)(_equal)?"
)


def evaluate(expression: str, name: str, table: Table) -> tuple[np.ndarray, list[str]]:
    """Evaluate an expression on each row of `table`, called `name`. Also return any warnings.

    A condition gives 0 or 1, and arithmetic on a missing value gives NaN. For the persons of a
    `PandasTable` it gives 0, since pandas skips a gap when it adds up a household.
    """
    tree = parse(expression)
    walker = _Walker(name, table)
    with np.errstate(all="ignore"):
        values = numbers(walker.visit(tree, 1))
    if name == "persons" and isinstance(table, PandasTable):
        values = np.where(np.isnan(values), 0.0, values)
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
    columns = set()
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ast.Name(owner), column) | ast.Subscript(
                ast.Name(owner), ast.Constant(str(column))
            ) if owner == name:
                columns.add(table.column(column))
    return columns


class _Walker:
    """Evaluates a syntax tree on one table, and refuses any node that is not allowed."""

    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table
        self.operate = partial(operate, as_pandas=isinstance(table, PandasTable))
        self.remarks: list[str] = []

    def visit(self, node: ast.expr, depth: int) -> Any:
        """Evaluate a node that lies `depth` levels down in the tree."""
        limits.require_at_most("the expression's nesting", depth, limits.EXPRESSION_DEPTH)
        inner = partial(self.visit, depth=depth + 1)
        match node:
            case ast.Constant(bool(value)):
                return np.bool_(value)
            case ast.Constant(int(value) | float(value)) if not 1e308 < abs(value) != np.inf:
                return np.float64(value)
            case ast.Constant(str(value)):
                return value
            case ast.Attribute(ast.Name("np"), "inf" | "Inf" | "nan" | "NaN" as constant):
                return getattr(np, constant.lower())
            case ast.Attribute(ast.Name(owner), column) | ast.Subscript(
                ast.Name(owner), ast.Constant(str(column))
            ):
                if owner != self.name:
                    given = f"{owner}.{column}"
                    raise InputError(f"only columns of {self.name} can be used here, not {given}")
                return ExpressionColumn(self.table, self.table.column(column), self.remarks)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self.operate(_OPERATORS[type(op)], inner(operand))
            case ast.BinOp(_, op, _) if type(op) in _OPERATORS:
                operation = partial(self.operate, _OPERATORS[type(op)])
                return reduce(operation, map(inner, _chain(node, op)))
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return self.operate(_OPERATORS[type(op)], inner(left), inner(right))
            case ast.Compare(_, [_, _, *_]):
                raise InputError(
                    "comparisons cannot be chained; bracket each, as in (a > 1) & (a < 5)"
                )
            case ast.Call(ast.Attribute(ast.Name("np" | "pd"), name), arguments, keywords):
                name = "np.where" if name == "where" else name
                return self.call(node, name, arguments, keywords, inner)
            case ast.Call(ast.Attribute(ast.Attribute(text, "str"), name), arguments, keywords):
                return self.call(node, f"str.{name}", [text, *arguments], keywords, inner)
            case ast.Subscript(ast.Attribute(text, "str"), ast.Slice(start, stop, None)):
                ends = [end or ast.Constant(None) for end in (start, stop)]
                return self.call(node, "str.slice", [text, *ends], [], inner)
            case ast.Call(ast.Attribute(first, name), arguments, keywords):
                return self.call(node, name, [first, *arguments], keywords, inner)
            case ast.BoolOp() | ast.UnaryOp(ast.Not()):
                raise InputError("write & | ~ for and, or, not, with each comparison in brackets")
        raise _refusal(node)

    def call(
        self,
        node: ast.expr,
        name: str,
        arguments: list[ast.expr],
        keywords: list[ast.keyword],
        inner: Callable[[ast.expr], Any],
    ) -> Any:
        """Call the allowed method, operator or NumPy function `name`. `inner` evaluates a node."""
        name = "truediv" if name == "div" else name
        try:
            if name in METHODS:
                named = {str(each.arg): _argument(each.value, inner) for each in keywords}
                return METHODS[name](*(_argument(x, inner) for x in arguments), **named)
            if name in _OPERATORS.values() and not keywords:
                return self.operate(name, *map(inner, arguments))
            if _NUMPY.fullmatch(name) and len(arguments) == getattr(np, name).nin and not keywords:
                return getattr(np, name)(*(array(inner(x)) for x in arguments))
        except InputError:
            raise
        except (TypeError, ValueError, KeyError, AttributeError, OverflowError):
            raise InputError(
                f"{name} at character {node.col_offset + 1} cannot take these arguments"
            ) from None
        raise _refusal(node)


def _argument(node: ast.expr, inner: Callable[[ast.expr], Any]) -> Any:
    """Evaluate a method's argument, which may also be `None`, a dtype, a list or a range."""
    match node:
        case ast.Constant(None):
            return None
        case ast.Name("int" | "float" | "bool" | "str" as dtype):
            return dtype
        case ast.Attribute(ast.Name("np"), dtype) if re.fullmatch(r"(u?int|float)\d+", dtype):
            return dtype
        case ast.List(items) | ast.Tuple(items) | ast.Set(items):
            return list(map(inner, items))
        case ast.Call(ast.Name("range"), [_] | [_, _] as ends, []):
            return range(*(int(inner(end)) for end in ends))
    return inner(node)


def _with_plain_spaces(expression: str) -> str:
    """Turn a spreadsheet's no-break spaces and line breaks into spaces, outside quotes."""
    parts = re.split(r"""('[^']*'|"[^"]*")""", expression)
    parts[::2] = [re.sub(r"[\s\u200b]", " ", part) for part in parts[::2]]
    return "".join(parts).strip()


def _chain(node: ast.expr, operator: ast.operator) -> list[ast.expr]:
    """Flatten `a | b | c` into its terms, so that a long chain does not count as deep nesting."""
    terms = []
    while isinstance(node, ast.BinOp) and type(node.op) is type(operator):
        terms.append(node.right)
        node = node.left
    return [node, *reversed(terms)]


def _refusal(node: ast.expr) -> InputError:
    kind = type(node).__name__
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        kind = f"the call of {node.func.attr}"
    return InputError(
        f"{kind} at character {node.col_offset + 1} is not allowed. An expression may hold "
        "columns, constants, comparisons, & | ~, arithmetic, NumPy's common functions such as "
        f"np.minimum, and {', '.join(METHODS)}"
    )
