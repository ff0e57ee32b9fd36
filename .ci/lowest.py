"""Print each of the package's dependencies at the lowest release that it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for needed in [*project["dependencies"], *project["optional-dependencies"]["plot"]]:
    if found := re.match(r"([\w-]+)>=([\d.]+)", needed):
        print(f"{found[1]}=={found[2]}")
