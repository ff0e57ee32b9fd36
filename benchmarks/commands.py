"""Run the `jaxsynth` command in a process of its own: today's, or the first release's."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "48954b7"


def run(arguments, directory, out, root=ROOT, cache=None):
    """Returns the folder that it wrote. Without a `cache` folder, the run is cold."""
    with tempfile.TemporaryDirectory() as empty:
        subprocess.run(
            [sys.executable, "-m", "jaxsynth", *map(str, arguments), "--out", out, "--force"],
            cwd=directory,
            env=os.environ | {"PYTHONPATH": str(root), "XDG_CACHE_HOME": cache or empty},
            check=True,
            capture_output=True,
        )
    return Path(out)


def first_release(scratch):
    """Unpack release 0.1.0 from the repository's history, and return its root."""
    archive = scratch / "release.zip"
    subprocess.run(
        ["git", "archive", "-o", archive, FIRST_RELEASE, "jaxsynth"], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(archive) as files:
        files.extractall(scratch / "release")
    return scratch / "release"
