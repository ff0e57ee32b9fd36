"""Parse the command line, run a command, and turn what happens into a message and a status."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxsynth._backend.errors import ConvergenceError, ConvergenceWarning, InputError, InputWarning
from jaxsynth._version import __version__

# Each is a module with a one-line docstring, `add_arguments(parser)` and `run(options)`.
COMMANDS = ("demo", "synthesize", "align", "summarize", "simulate")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(
        prog="jaxsynth",
        description="Synthetic populations and microsimulation alignment.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxsynth {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"jaxsynth.cli.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0 when written, 1 for a miss under --strict, 2 for bad input."""
    options = build_parser().parse_args(arguments)
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = _show_warning
        try:
            options.run(options)
        except ConvergenceError as error:
            return _fail(error, 1)
        except InputError as error:
            return _fail(error, 2)
        except OSError as error:
            return _fail(f"{error.filename or 'the output'}: {error.strerror or error}", 2)
        except KeyboardInterrupt:
            return _fail("interrupted", 130)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
