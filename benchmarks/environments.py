"""Run a rival in an environment of its own, where it pins other libraries or needs Python 3.12."""

import contextlib
import json
import os
import subprocess
from pathlib import Path

PYTHON_312 = os.environ.get("PYTHON_312", "python3.12")


@contextlib.contextmanager
def served(name, python, requirements, program, *arguments):
    """Start a program that prints "ready", and then a line of JSON for each line that it reads.

    Gives a function that asks for one such answer, so that starting up is not timed. The
    environment is `.venv-NAME`, or what the variable `NAME_VENV` says.
    """
    usual = Path(__file__).parents[1] / f".venv-{name}"
    home = Path(os.environ.get(f"{name.upper()}_VENV", usual))
    if not list(home.glob(f"lib/*/site-packages/{name}")):
        subprocess.run([python, "-m", "venv", home], check=True)
        subprocess.run([home / "bin" / "pip", "install", "-q", *requirements], check=True)
    command = [home / "bin" / "python", "-u", "-c", program, *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def ask(line=""):
            os.write(process.stdin.fileno(), f"{line}\n".encode())
            # A rival may print its progress before the answer.
            return json.loads(next(x for x in process.stdout if x.startswith(b"[")))

        assert b"ready\n" in process.stdout
        yield ask
