"""`python -m jaxsynth` is the `jaxsynth` command."""

import gc

from jaxsynth.cli.main import main


def command() -> int:
    """`main`, in a process that ends with it."""
    try:
        return main()
    finally:
        # On its way out Python would search all of JAX and pandas for garbage, several times.
        gc.freeze()


if __name__ == "__main__":
    raise SystemExit(command())
