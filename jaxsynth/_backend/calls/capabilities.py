"""Which array functions cannot be traced or differentiated, for the docs and the contract test."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Capability:
    """What a function supports beyond taking and returning every backend's arrays."""

    traceable: bool = True
    """Works inside `jit`, `vmap` and `shard_map`, and exports for CUDA."""
    differentiable: bool = True
    reason: str = ""


_WHOLE = Capability(differentiable=False, reason="The result is whole numbers.")

EXCEPTIONS = {
    "apportion": _WHOLE,
    "draw_outcomes": _WHOLE,
    "expand": _WHOLE,
    "lp_fit": Capability(False, False, "SciPy's HiGHS solves it on the host."),
    "mic": Capability(False, False, "It searches grids on the host."),
    "normal_scores": Capability(differentiable=False, reason="The result depends on ranks alone."),
    "qiws": _WHOLE,
    "round_table": _WHOLE,
    "round_weights": _WHOLE,
    "sample_trees": Capability(differentiable=False, reason="Its rows are drawn from counts."),
    "sobol": Capability(differentiable=False, reason="It has no real-valued argument."),
}


def capability(function: str) -> Capability:
    """The capabilities of a public array function."""
    return EXCEPTIONS.get(function, Capability())
