"""Parse the command line, run a command, and turn what happens into a message and a status."""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxsynth._backend.errors import ConvergenceError, ConvergenceWarning, InputError, InputWarning
from jaxsynth._version import __version__
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.labels import did_you_mean

# Each is a module with a one-line docstring, `add_arguments(parser)` and `run(arguments)`.
COMMANDS = ("demo", "synthesize", "populationsim", "align", "summarize", "simulate", "compare")


class _CommandParser(argparse.ArgumentParser):
    """Takes flags before, between and after the names of files."""

    _intermixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # In older Pythons, parsing intermixed arguments calls this method again.
        if self._intermixing or "--" in args:
            return super().parse_known_args(args, namespace)
        self._intermixing = True
        try:
            arguments, rest = self.parse_known_intermixed_args(_with_bounds_apart(args), namespace)
        finally:
            self._intermixing = False
        if rest and rest[0].startswith("-"):
            # No slip of the fingers should be answered with the flag that overwrites.
            known = [flag for flag in self._option_string_actions if flag != "--force"]
            self.error(f"there is no flag {rest[0]}.{did_you_mean(rest[0], known)}")
        if rest:
            self.error(
                f"{rest[0]!r} is one argument too many. A list is written a,b with no spaces"
            )
        return arguments, rest


def _with_bounds_apart(words: list[str]) -> list[str]:
    """`--bounds 0.5,4` as `--bounds 0.5 4`, since other flags take their lists with commas."""
    words = [
        part for w in words for part in (w.split("=", 1) if w.startswith("--bounds=") else [w])
    ]
    for at in reversed(range(1, len(words))):
        # In `--bounds 0,5 4` the comma is a decimal mark.
        second = re.fullmatch(r"[\d.,]+|inf", "".join(words[at + 1 : at + 2]))
        if words[at - 1] == "--bounds" and not second:
            words[at : at + 1] = words[at].split(",", 1)
    return words


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(
        prog="jaxsynth",
        description="Synthetic populations and microsimulation alignment.",
        epilog="Start with `jaxsynth demo`. `jaxsynth COMMAND --help` lists a command's flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxsynth {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", parser_class=_CommandParser)
    for name in COMMANDS:
        module = importlib.import_module(f"jaxsynth.cli.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0 when written, 1 for a miss under --strict, 2 for bad input."""
    arguments = build_parser().parse_args(words)
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = _show_warning
        try:
            arguments.run(arguments)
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
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
