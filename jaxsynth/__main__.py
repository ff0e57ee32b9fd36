"""`python -m jaxsynth` is the `jaxsynth` command."""

import gc
import os

from jaxsynth.cli.main import main


def command() -> int:
    """`main`, in a process that ends with it."""
    # XLA logs an error about the processor's features for each program that it loads, to no effect.
    # A parent process that imported JAX has set this to 1. A user who wants the log sets 0.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL") != "0":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    try:
        return main(own_process=True)
    finally:
        # On its way out Python would search all of JAX and pandas for garbage, several times.
        gc.freeze()


if __name__ == "__main__":
    raise SystemExit(command())
