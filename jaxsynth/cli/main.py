"""Parse the command line. JAX is imported only once there is something to run."""

import argparse
import importlib
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from jaxsynth._version import __version__

# Each command has a module in `usage`, with a one-line docstring, an `EXAMPLE` and
# `add_arguments(parser)`, and a module in this package with `run(arguments)`.
COMMANDS = ("demo", "synthesize", "populationsim", "align", "summarize", "simulate", "compare")


class _CommandParser(argparse.ArgumentParser):
    """A parser that takes flags before, between and after the names of files."""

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
            from jaxsynth.frames.files.labels import did_you_mean

            # Never answer a typo by suggesting the flag that overwrites.
            known = [flag for flag in self._option_string_actions if flag != "--force"]
            self.error(f"there is no flag {rest[0]}.{did_you_mean(rest[0], known)}")
        if rest:
            self.error(
                f"{rest[0]!r} is one argument too many. A list is written a,b with no spaces"
            )
        return arguments, rest


def _with_bounds_apart(words: list[str]) -> list[str]:
    """Rewrite `--bounds 0.5,4` as `--bounds 0.5 4`, since other flags take lists with commas."""
    words = [
        part for w in words for part in (w.split("=", 1) if w.startswith("--bounds=") else [w])
    ]
    for at in reversed(range(1, len(words))):
        # If a second number follows, as in `--bounds 0,5 4`, the comma is a decimal mark.
        number_follows = re.fullmatch(r"[\d.,]+|inf", "".join(words[at + 1 : at + 2]))
        if words[at - 1] == "--bounds" and not number_follows:
            words[at : at + 1] = words[at].split(",", 1)
    return words


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of all the commands."""
    parser = argparse.ArgumentParser(
        prog="jaxsynth",
        description="Synthetic populations and microsimulation alignment.",
        epilog="`jaxsynth COMMAND --help` lists a command's flags.\n\nexample:\n  jaxsynth demo",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxsynth {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", parser_class=_CommandParser)
    for name in COMMANDS:
        module = importlib.import_module(f"jaxsynth.cli.usage.{name}")
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=textwrap.fill(module.__doc__ or "", 78),
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        notes = textwrap.fill(command.epilog, 78) + "\n\n" if command.epilog else ""
        command.epilog = f"{notes}example:\n  {module.EXAMPLE}"
        command.set_defaults(command=name)
    return parser


def main(words: Sequence[str] | None = None, own_process: bool = False) -> int:
    """Run a command. Return 0 for success, 1 for a miss under --strict, or 2 for bad input."""
    arguments = build_parser().parse_args(words)
    from jaxsynth.cli.running import run

    return run(arguments, own_process)
