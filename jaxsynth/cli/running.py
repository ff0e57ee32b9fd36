"""Run a parsed command, and turn what happens into a message and a status."""

import argparse
import importlib
import signal
import sys
import warnings
from typing import Any

import jax

from jaxsynth._backend.errors import ConvergenceError, ConvergenceWarning, InputError, InputWarning
from jaxsynth.cli import cache
from jaxsynth.frames.files import limits


def run(arguments: argparse.Namespace, own_process: bool) -> int:
    """Run a command and return its exit status.

    `own_process` says that the process exists only for this command. Only then may it turn on JAX's
    cache and set a signal handler, which outlast the call.
    """
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = _show_warning
        try:
            if own_process and getattr(arguments, "cache", False):
                cache.turn_on()
            command = importlib.import_module(f"jaxsynth.cli.{arguments.command}")
            if own_process and callable(signal.getsignal(signal.SIGINT)):
                # From here on Ctrl-C must unwind, so that locks and unfinished files are removed.
                signal.signal(signal.SIGINT, signal.default_int_handler)
            command.run(arguments)
        except ConvergenceError as error:
            return _fail(error, 1)
        except InputError as error:
            return _fail(error, 2)
        except KeyboardInterrupt:
            return _fail("interrupted", 130)
        except Exception as error:
            if limits.is_out_of_memory(error):
                return _fail("out of memory. Give the process more, or a smaller job", 2)
            if not isinstance(error, OSError):
                raise
            return _fail(f"{error.filename or 'the output'}: {error.strerror or error}", 2)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.handle_warning(message):
        print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
