"""Which library the caller's arrays belong to, and how to make more of their kind."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import array_api_compat as compat
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.errors import InputError

Array: TypeAlias = Any
"""An array of any supported library; they share no static type."""
ArrayLike: TypeAlias = Any
"""An array, or a scalar or nested list that can become one."""
Namespace: TypeAlias = Any
DType: TypeAlias = Any

_SHORT_LIST = 256
"""A longer list is taken for plain numbers, and is not searched for arrays."""
_NUMPY = compat.array_namespace(np.empty(0))
_trace_state: Any = jax.extend.core.get_opaque_trace_state
with jax.core.eval_context():
    _UNTRACED = _trace_state()


def is_jax(value: object) -> bool:
    """Whether this is a JAX array or tracer."""
    return type(value) is not np.ndarray and isinstance(value, jax.Array)


def is_torch(value: object) -> bool:
    """Whether this is a PyTorch tensor. Does not import PyTorch."""
    return bool(compat.is_torch_array(value))


def is_traced(*values: Any) -> bool:
    """Whether a JAX transform hides any of these values (or their leaves) from Python."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def runs_at_once(*values: Any) -> bool:
    """Whether the call runs eagerly: no transform traces these values, or the code around them."""
    return not is_traced(values) and bool(_trace_state() == _UNTRACED)


def namespace(array: Array) -> Namespace:
    """The array API namespace of an array."""
    if type(array) is np.ndarray:
        return _NUMPY  # the general search would cost more than many a small operation
    return jnp if is_jax(array) else compat.array_namespace(array)


def device(array: Array) -> Any:
    """Return the device on which to create arrays for use with this one, or `None` on JAX."""
    return None if is_jax(array) else compat.device(array)


def integer_dtype(like: Array) -> DType:
    """The dtype of counts and indices: 64 bits, except on JAX outside its 64-bit mode."""
    return jax.dtypes.canonicalize_dtype(np.int64) if is_jax(like) else namespace(like).int64


def index_dtype(like: Array, size: int) -> DType:
    """The dtype that indexes `size` places fastest. NumPy and PyTorch would widen an int32."""
    return jnp.int32 if is_jax(like) and size < 2**31 else integer_dtype(like)


def full(shape: tuple[int, ...], value: float, like: Array, dtype: DType = None) -> Array:
    """Make a constant array in the library, device and (by default) dtype of `like`."""
    dtype = like.dtype if dtype is None else dtype
    return namespace(like).full(shape, value, dtype=dtype, device=device(like))


def arange(stop: int, like: Array) -> Array:
    """Make the indices 0 to `stop` - 1, in the library and on the device of `like`."""
    return namespace(like).arange(stop, dtype=integer_dtype(like), device=device(like))


def constant(values: ArrayLike, like: Array, dtype: DType = None) -> Array:
    """Convert host values to the library, device and (by default) dtype of `like`."""
    dtype = like.dtype if dtype is None else dtype
    return namespace(like).asarray(np.array(values), dtype=dtype, device=device(like))


def to_numpy(array: Array) -> Array:
    """Return a concrete array as NumPy's, for messages and host-only functions."""
    if is_torch(array):
        return array.detach().cpu().numpy()
    return np.from_dlpack(array) if _is_foreign(array) and not is_jax(array) else np.asarray(array)


def default_tolerance(xp: Namespace, dtype: DType) -> float:
    """The miss that a solver allows in this precision, as a share of the total."""
    return 1e-10 if dtype == xp.float64 else 1e-5


@dataclass(frozen=True)
class Backend:
    """The library, floating dtype and device that one call works in.

    A *concrete* value, here and elsewhere, is one that no JAX transform is tracing.
    """

    xp: Namespace
    dtype: DType
    device: Any

    def floats(self, value: ArrayLike, name: str) -> Array:
        """Convert to the call's floating dtype. `name` is the argument's, for error messages."""
        return self._convert(_as_real(value, name), self.dtype)

    def integers(self, value: ArrayLike, name: str) -> Array:
        """Convert to counts or indices. Concrete values must be whole and must fit."""
        value = _as_real(value, name)
        dtype = jax.dtypes.canonicalize_dtype(np.int64) if self.xp is jnp else self.xp.int64
        if value.dtype is not dtype and not is_traced(value):
            on_host, bits = to_numpy(value), self.xp.iinfo(dtype).bits
            if on_host.dtype.kind == "f" or on_host.dtype.itemsize * 8 > bits:
                bad = ~((np.round(on_host) == on_host) & (np.abs(on_host) < 2.0 ** (bits - 1)))
                if bad.any():
                    raise InputError(
                        f"{name} must hold whole numbers that fit in {bits} bits, "
                        f"but it holds {on_host[bad][0]}"
                    )
        return self._convert(value, dtype)

    def mask(self, value: ArrayLike, name: str) -> Array:
        """Convert to booleans. Concrete numbers must be 0 or 1."""
        value = _as_real(value, name)
        if not is_traced(value) and value.dtype != namespace(value).bool:
            on_host = to_numpy(value)
            if (bad := (on_host != 0) & (on_host != 1)).any():
                raise InputError(f"{name} must be True or False, but it holds {on_host[bad][0]}")
        return self._convert(value, self.xp.bool)

    def as_it_is(self, value: ArrayLike, name: str) -> Array:
        """Convert to an array of the same dtype, or of the nearest one that the library has."""
        value = _as_real(value, name)
        if _is_foreign(value):
            return value
        if self.xp is not jnp:
            return self._convert(value, None)
        dtype = jax.dtypes.canonicalize_dtype(value.dtype)
        if value.dtype.kind in "iu" and dtype != value.dtype:
            return self.integers(value, name)
        return self._convert(value, dtype)

    def tolerance(self, tol: float | None) -> float:
        """Check and return the caller's tolerance, or else the default for this precision."""
        if tol is None:
            return default_tolerance(self.xp, self.dtype)
        if not is_traced(tol) and not tol >= 0:
            raise InputError(f"tol must be zero or more, not {tol}")
        return tol

    def _convert(self, value: Array, dtype: DType) -> Array:
        """Move an array that `_as_real` has checked to this library and device, as `dtype`."""
        if _is_foreign(value):
            return value if value.dtype == dtype else self.xp.astype(value, dtype)
        if self.xp is jnp:
            # Unlike jnp.asarray, a transfer compiles nothing.
            return jax.device_put(value.astype(dtype, copy=False))
        if not compat.is_numpy_namespace(self.xp):
            value = value.copy()  # PyTorch refuses reversed and read-only views
        return self.xp.asarray(value, dtype=dtype, device=self.device)


def resolve(*values: ArrayLike, key: Any = None) -> Backend:
    """Choose the backend for a call from its arguments; `None`s are skipped.

    Lists, scalars and NumPy arrays follow any other library's arrays. The dtype is the widest
    floating one among that library's arrays, at least float32, or else the library's default.
    A `key` matters only when it is traced, which forces JAX.
    """
    foreign = [array for value in values for array in _foreign_arrays(value)]
    libraries = {namespace(value) for value in foreign} | ({jnp} if is_traced(key) else set())
    if len(libraries) > 1:
        names = " and ".join(sorted(xp.__name__.split("compat.")[-1] for xp in libraries))
        raise InputError(f"the arguments mix arrays of {names}; convert them to one library")
    if any(is_jax(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in foreign):
        raise InputError("an argument holds random keys, but must hold real numbers")
    if any(map(_split_explicitly, foreign)):
        raise InputError(
            "an argument is sharded over an Explicit mesh axis, the default of jax.make_mesh. "
            "Give the mesh axis_types of jax.sharding.AxisType.Auto, or call inside jax.shard_map"
        )
    xp = libraries.pop() if libraries else _NUMPY
    of_numpy = [value for value in values if isinstance(value, np.ndarray)]
    bits = _float_bits(foreign) or _float_bits(of_numpy)
    if xp is jnp:
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if 0 < bits <= 32 else np.float64)
    elif bits:
        dtype = xp.float32 if bits <= 32 else xp.float64
    else:
        dtype = xp.asarray(0.0).dtype
    return Backend(xp, dtype, device(foreign[0]) if foreign else None)


def _split_explicitly(array: Array) -> bool:
    """Whether a JAX array is sharded over an Explicit mesh axis, which the kernels cannot take.

    The sharding is then part of the array's type, and each operation would have to state one.
    """
    if not is_jax(array):
        return False
    # Under `vmap` the type leaves out the mapped axis, which the tracer's own value still has.
    inner = array.val if hasattr(array, "batch_dim") else getattr(array, "primal", None)
    return _split_explicitly(inner) or any(jax.typeof(array).sharding.spec)


def _is_foreign(value: object) -> bool:
    """Whether this is an array of a library other than NumPy."""
    if isinstance(value, int | float | np.ndarray | np.generic):
        return False
    return is_jax(value) or bool(compat.is_array_api_obj(value))


def _foreign_arrays(value: object) -> list[Array]:
    """Return the arrays of other libraries in a value, which may be a short list like [t, 1]."""
    if isinstance(value, list | tuple) and len(value) <= _SHORT_LIST:
        return [array for item in value for array in _foreign_arrays(item)]
    return [value] if _is_foreign(value) else []


def _float_bits(arrays: list[Array]) -> int:
    """The width of the widest floating dtype among the arrays; 0 if they have none."""
    widths = [0]
    for array in arrays:
        xp = namespace(array)
        if isinstance(array, np.ndarray) and array.dtype.kind != "f":
            continue
        if xp.isdtype(array.dtype, "real floating"):
            widths.append(xp.finfo(array.dtype).bits)
    return max(widths)


def _as_real(value: ArrayLike, name: str) -> Array:
    """Return another library's array as it is, or else convert to NumPy. It must be real."""
    if _is_foreign(value):
        if namespace(value).isdtype(value.dtype, "complex floating"):
            raise InputError(f"{name} must hold real numbers, not {value.dtype}")
        return value
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def requested_backend(xp: Namespace, dtype: DType, value: ArrayLike, key: Any) -> Backend:
    """The backend that `xp` and `dtype` name, on the device of the argument `value`.

    Without `xp` it is that of `value`, or JAX if `value` is a scalar, a list or a NumPy array.
    """
    given = resolve(value, key=key)
    on_host = given.xp is _NUMPY
    if xp is None:
        xp = jnp if on_host else given.xp
    if not hasattr(xp, "asarray"):
        raise InputError(f"xp must be an array library, such as numpy or torch, not {xp!r}")
    bad_dtype = f"dtype must be float32 or float64 of the array library, not {dtype!r}"
    try:
        # Unlike jnp.asarray, a transfer compiles nothing.
        zero = jax.device_put(np.asarray(0, dtype)) if xp is jnp else xp.asarray(0, dtype=dtype)
    except (TypeError, ValueError, AttributeError):
        raise InputError(bad_dtype) from None
    chosen = resolve(zero)
    if dtype is not None and zero.dtype != chosen.dtype:
        raise InputError(bad_dtype)
    if xp is jnp and dtype is not None and zero.dtype != dtype:
        raise InputError("float64 on JAX needs its 64-bit mode: see jax.enable_x64")
    if not on_host and given.xp is not chosen.xp:
        raise InputError(f"xp is {xp.__name__}, but an argument is traced or of another library")
    return Backend(chosen.xp, chosen.dtype, given.device)
