"""`python -m jaxsynth` is the `jaxsynth` command."""

import gc
import os
import signal


def command() -> int:
    """Run the command line and return its exit status. The process must end straight after."""
    # A KeyboardInterrupt inside an import may be swallowed, or become any other error.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave_at_once)
    from jaxsynth.cli.main import main

    # XLA logs an error about the processor's features for each program that it loads, to no effect.
    # A parent process that imported JAX has set this to 1. A user who wants the log sets 0.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL") != "0":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    try:
        return main(own_process=True)
    finally:
        # On its way out Python would search all of JAX and pandas for garbage, several times.
        gc.freeze()


def _leave_at_once(*_: object) -> None:
    """Exit on Ctrl-C while the libraries are loading, when there is nothing to clean up yet."""
    os.write(2, b"error: interrupted\n")
    os._exit(130)


if __name__ == "__main__":
    raise SystemExit(command())
