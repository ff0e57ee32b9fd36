from jaxsynth import sobol
from jaxsynth._backend.arrays import namespace
from tests.contract import Row

ROWS = [
    Row(
        sobol,
        lambda rng, size: [rng.integers(2**30)],
        lambda skip: sobol(37, 3, skip=skip, key=5, xp=namespace(skip)),
    ),
]
