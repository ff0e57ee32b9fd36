"""Tell when two traced functions compute the same, so that they are compiled only once.

`jax.jit` knows a function by its identity. A caller's lambda would then be compiled at every call,
while a function whose global variables had changed would silently keep their old values. So the
function is traced each time, which is quick, and known by the operations that it turned out to do.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxsynth._backend.arrays import Array, is_traced
from jaxsynth._backend.platforms import compiled_for

_WITH_DERIVATIVE_RULES = "custom_jvp_call", "custom_vjp_call"
"""Primitives whose derivative rules are not compared.

The rules are new objects in every trace, and matter only under `grad`.
"""


class Program(NamedTuple):
    """The operations of a function of one index, without the arrays that it closes over."""

    jaxpr: Any

    @property
    def signature(self) -> "_Signature":
        """A description that equals that of any program with the same operations."""
        return _signature(self.jaxpr)

    def __call__(self, arrays: list[Array], index: Array) -> list[Array]:
        return list(jax.core.eval_jaxpr(self.jaxpr, arrays, index))


def trace(function: Callable[[Array], Any]) -> tuple[Program, list[Array], Any]:
    """Return a function's program, the arrays that it closes over, and its result's shapes."""
    # The lambda keeps JAX from answering with an earlier trace of the same function.
    closed, shapes = jax.make_jaxpr(lambda i: function(i), return_shape=True)(np.int32(0))
    return Program(closed.jaxpr), list(closed.consts), shapes


def fingerprint(function: Callable[[Array], Any]) -> str:
    """Hash a function's operations and constants, with a result that is the same in any process."""
    digest = hashlib.sha256()

    def add(part: Any) -> None:
        if isinstance(part, _Signature):
            add(part.parts)
        elif isinstance(part, tuple):
            for item in part:
                add(item)
        elif isinstance(part, int | float | str | bytes | np.dtype):
            # The other parts are objects, such as functions, whose text holds an address.
            digest.update(f"{part!r},".encode())

    # The library's kernels would otherwise take their form from the process's own device.
    with compiled_for("cpu"):
        program, arrays, _ = trace(function)
    add((program.signature, *map(_contents, arrays)))
    return digest.hexdigest()


class _Signature:
    """Nested tuples that describe a jaxpr. Unlike a plain tuple, it is hashed only once."""

    def __init__(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}
        self.largest = 8
        """The bytes of the largest array that the program makes, in its loops and calls too."""

        def declared(variables: list[Any]) -> tuple[Any, ...]:
            """Number new variables, to compare their uses across traces. Return their types."""
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def used(variables: list[Any]) -> tuple[Any, ...]:
            """Describe operands: a variable by its number, and a literal by its type and value."""
            return tuple(
                (x.aval, _contents(x.val)) if isinstance(x, Literal) else numbers[x]
                for x in variables
            )

        parts: list[Any] = [declared(jaxpr.constvars), declared(jaxpr.invars)]
        for step in jaxpr.eqns:
            settings = step.params
            if step.primitive.name in _WITH_DERIVATIVE_RULES:
                settings = {"call_jaxpr": settings["call_jaxpr"]}
            described = self._setting(tuple(sorted(settings.items())))
            # `fingerprint` needs the name. Equality needs the primitive, as two may share a name.
            operation = step.primitive, step.primitive.name
            parts.append((operation, step.ctx, described, used(step.invars)))
            parts.append(declared(step.outvars))
            self._measure(step.outvars)
        self._measure(jaxpr.outvars)
        self.parts = (*parts, used(jaxpr.outvars))
        self._hash = hash(self.parts)

    def _setting(self, value: Any) -> Any:
        """Describe an operation's parameter. Loops, branches and calls hold jaxprs of their own."""
        if isinstance(value, ClosedJaxpr | Jaxpr):
            inner = _signature(getattr(value, "jaxpr", value))
            self.largest = max(self.largest, inner.largest)
            return inner, tuple(map(_contents, getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return tuple(map(self._setting, value))
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value

    def _measure(self, variables: list[Any]) -> None:
        """Raise `largest` to the bytes of the largest of these variables."""
        arrays = (x.aval for x in variables if hasattr(x.aval, "dtype"))
        self.largest = max([self.largest, *(x.size * x.dtype.itemsize for x in arrays)])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Signature) and self.parts == other.parts


_SIGNATURES: weakref.WeakKeyDictionary[Any, _Signature] = weakref.WeakKeyDictionary()
"""A cache by jaxpr. A jitted inner function, such as a solver, has the same one in every trace."""


def _signature(jaxpr: Any) -> _Signature:
    if jaxpr not in _SIGNATURES:
        _SIGNATURES[jaxpr] = _Signature(jaxpr)
    return _SIGNATURES[jaxpr]


def _contents(constant: Any) -> Hashable:
    """Return a hashable digest of a constant. One that cannot be read equals no other."""
    if is_traced(constant):
        return object()
    if isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    if not getattr(constant, "is_fully_addressable", True):
        return object()
    values = np.asarray(constant)
    return values.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()
