"""Run the `jaxsynth` command in a process of its own: today's, or an earlier release's."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASES = {"0.1.0": "48954b7", "0.2.0": "a15a5cb"}


def run(arguments, directory, out, root=ROOT, cache=None):
    """Returns the folder that it wrote. Without a `cache` folder, the run is cold."""
    where = "--output" if arguments[0] == "populationsim" else "--out"
    with tempfile.TemporaryDirectory() as empty:
        subprocess.run(
            [sys.executable, "-m", "jaxsynth", *map(str, arguments), where, out, "--force"],
            cwd=directory,
            env=os.environ | {"PYTHONPATH": str(root), "XDG_CACHE_HOME": cache or empty},
            check=True,
            capture_output=True,
        )
    return Path(out)


def release(version, scratch):
    """Unpack a release from the repository's history, and return its root."""
    archive = scratch / "release.zip"
    subprocess.run(
        ["git", "archive", "-o", archive, RELEASES[version], "jaxsynth"], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(archive) as files:
        files.extractall(scratch / "release")
    return scratch / "release"
