"""The options of a synthesis, checked before any file is opened."""

import dataclasses
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxsynth._backend.calls.checks import require_choice
from jaxsynth._backend.errors import InputError
from jaxsynth._choices import BACKENDS, FITS, MISSES, UNANSWERED, VARIATIONS
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.labels import as_names
from jaxsynth.frames.files.numerals import number_or_path
from jaxsynth.frames.files.read_table import Dialect, Source

_NEED_A_SAMPLE = (
    "weight",
    "spec",
    "persons",
    "household_id",
    "sample_zone",
    "bounds",
    "max_expansion",
    "ordinal",
    "recode",
    "replicate_weights",
)


@dataclass(frozen=True)
class Options:
    """The keywords of `synthesize`, which describes them."""

    has_sample: bool
    zone: str | None
    weight: str | None
    count: str | None
    rename: Mapping[str, str] | None
    method: str
    ordinal: Sequence[str] | Mapping[str, Sequence[Any] | None] | None
    members: int
    seed: int
    variation: str
    spec: Source | None
    persons: Source | None
    household_id: str | None
    crosswalk: Source | None
    sample_zone: str | None
    bounds: tuple[float, float] | None
    max_expansion: float | None
    polish: bool
    columns: str | Sequence[str] | None
    recode: Mapping[str, Mapping[Any, Any]] | Source | None
    unanswered: str
    where: Mapping[str, Any] | None
    strict: bool
    backend: str
    total: float | Source | None
    drop: str | Sequence[str] | None
    weights_only: bool
    standard_errors: Sequence[Source | None] | Mapping[str, Source] | None
    margins_of_error: bool
    replicate_weights: str | Sequence[str] | None
    misses: str
    earlier: Any
    """The population whose households are to be kept: a folder, or the `Run` of a `Population`."""
    accept: str | Sequence[str] | None
    dialect: Dialect
    prepared: bool
    """Whether these are for a `Problem`, which may later get new weights or an earlier draw."""

    @property
    def resampled(self) -> bool:
        """Whether each member starts from weights of its own, and so carries the sample's error."""
        return self.variation == "bootstrap" or self.replicate_weights is not None

    @classmethod
    def named(cls, given: Mapping[str, Any], has_sample: bool) -> "Options":
        """Pick the options out of a function's arguments or a command's flags."""
        dialect = Dialect(given["encoding"], given["delimiter"], given["decimal"])
        known = {**given, "has_sample": has_sample, "dialect": dialect, "prepared": False}
        return cls(*(known[field.name] for field in dataclasses.fields(cls)))

    def __post_init__(self) -> None:
        """Check each option, and put those that may be given in several forms into one."""
        require_choice("method", self.method, FITS)
        require_choice("variation", self.variation, VARIATIONS)
        require_choice("misses", self.misses, MISSES)
        require_choice("backend", self.backend, BACKENDS)
        require_choice("unanswered", self.unanswered, UNANSWERED)
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError(f"where must map columns to labels, not {self.where!r}")
        if self.spec is not None and (self.recode is not None or self.unanswered == "keep"):
            raise InputError(
                "recode and unanswered are about the labels of tables. A spec's expressions use "
                "the sample's own values"
            )
        limits.require_ensemble(self.members, self.seed)
        if isinstance(self.total, str) and not os.path.isfile(self.total):
            object.__setattr__(self, "total", number_or_path("total", self.total))
        if isinstance(self.total, numbers.Real) and not (
            0 <= float(self.total) < float("inf")
            and (self.weights_only or float(self.total).is_integer())
        ):
            raise InputError(f"total must be a whole number or a table, not {self.total}")
        object.__setattr__(self, "drop", as_names(self.drop) or None)
        object.__setattr__(self, "accept", as_names(self.accept) or None)
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _checked_bounds(self.bounds))
        if self.max_expansion is not None:
            object.__setattr__(self, "max_expansion", _checked_cap(self.max_expansion))
        if self.columns is not None:
            object.__setattr__(self, "columns", as_names(self.columns))
        object.__setattr__(self, "replicate_weights", as_names(self.replicate_weights) or None)
        self._require_compatible()

    def _require_compatible(self) -> None:
        """Refuse options that do not work together."""
        if self.replicate_weights and self.variation == "bootstrap":
            raise InputError("replicate_weights take the place of variation='bootstrap'; give one")
        if self.standard_errors is not None and self.margins_of_error:
            raise InputError("give standard_errors or margins_of_error, not both")
        if self.ordinal and (self.standard_errors is not None or self.margins_of_error):
            raise InputError("method 'cbjf' needs exact totals, without errors")
        if self.ordinal and self.weights_only and self.replicate_weights:
            raise InputError("method 'cbjf' moves each replicate's records apart; draw members")
        if not self.has_sample:
            for name in _NEED_A_SAMPLE:
                if getattr(self, name) is not None:
                    raise InputError(f"{name} needs a sample")
            if self.variation == "bootstrap":
                raise InputError("variation='bootstrap' needs a sample")
        if (self.method == "cbjf") != bool(self.ordinal):
            raise InputError("method 'cbjf' and ordinal, the attributes that it moves, go together")
        if self.ordinal and (self.spec is not None or self.bounds is not None):
            raise InputError("method 'cbjf' works with neither a spec nor bounds")
        if self.ordinal and self.max_expansion is not None:
            raise InputError("method 'cbjf' does not work with max_expansion")
        if self.ordinal and self.unanswered == "keep":
            raise InputError("method 'cbjf' does not work with unanswered='keep'")
        if self.earlier is not None and (self.ordinal or self.weights_only):
            raise InputError(
                "earlier keeps whole records as they were, so it works with neither weights_only "
                "nor method 'cbjf'"
            )
        if self.weights_only and self.polish:
            raise InputError("weights_only rounds nothing, so there is nothing to polish")
        if self.weights_only and (self.members > 1 or self.variation != "rounding"):
            raise InputError("weights_only draws no members, so members and variation do not apply")

    def as_json(self) -> dict[str, Any]:
        """Return the options for `run.json`. A table is only named; its hash is with the inputs."""

        def plain(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {str(name): plain(item) for name, item in value.items()}
            if isinstance(value, list | tuple):
                return [plain(item) for item in value]
            if value is None or isinstance(value, bool | str):
                return value
            if isinstance(value, numbers.Integral):
                return int(value)
            if isinstance(value, numbers.Real):
                return None if float(value) == float("inf") else float(value)
            return os.fspath(value) if isinstance(value, os.PathLike) else "(in memory)"

        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        dialect = vars(fields.pop("dialect"))
        del fields["prepared"]
        return {name: plain(value) for name, value in (fields | dialect).items()}


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    """Return `bounds` as two floats. `None` means 0 as the lower, and infinity as the upper."""
    try:
        lower, upper = bounds
        lower, upper = float(lower or 0), float("inf" if upper is None else upper)
    except (TypeError, ValueError):
        raise InputError(f"bounds must be two numbers (lower, upper), not {bounds!r}") from None
    if not 0 <= lower <= 1 <= upper:
        raise InputError(
            f"bounds are multiples of the scaled starting weight, so the lower must be from 0 to 1 "
            f"and the upper 1 or more, not {lower:g} and {upper:g}"
        )
    return lower, upper


def _checked_cap(cap: Any) -> float | None:
    """Check `max_expansion`, and return `None` for an infinite one."""
    if isinstance(cap, bool) or not isinstance(cap, numbers.Real) or not float(cap) >= 1:
        raise InputError(
            "max_expansion is a multiple of the scaled starting weight, so it must be a number of "
            f"1 or more, not {cap!r}"
        )
    return float(cap) if float(cap) < float("inf") else None
