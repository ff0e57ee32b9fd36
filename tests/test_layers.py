"""Imports point down the floors of the package, never up and never in a circle."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxsynth"
FLOORS = [
    {"_backend", "_choices", "_version"},
    {"measures", "quasirandom"},
    {"alignment", "copulas", "ensembles", "fitting", "integers"},
    {"disclosure", "synthesis", "trees"},
    {"small_areas", "tree_building"},
    {"frames"},
    {"cli", "plot"},
    {"__init__", "__main__"},
]
FLOOR = {name: number for number, names in enumerate(FLOORS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): set(imports(path))
    for path in PACKAGE.rglob("*.py")
}


def part(module):
    return module.split(".")[1]


def room(module):
    return module.split(".")[2]


def test_no_module_imports_from_a_higher_floor():
    upward = [
        (module, other)
        for module, imported in MODULES.items()
        for other in imported & set(MODULES)
        if FLOOR[part(other)] > FLOOR[part(module)]
    ]
    assert not upward


@pytest.mark.parametrize("group", [str, part], ids=["modules", "packages"])
def test_imports_form_no_circle(group):
    graph = {}
    for module, imported in MODULES.items():
        others = {group(other) for other in imported & set(MODULES)} - {group(module)}
        graph.setdefault(group(module), set()).update(others)
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_imports_point_down_inside_frames_too():
    may_use = {"files": set(), "populations": {"controls", "files"}}
    may_use["projects"] = {"populations", "controls", "files"}
    may_use["alignment"] = {"controls", "files"}
    may_use["comparison"] = {"summaries", "files"}
    # Results may be written from anywhere but the readers.
    for writer in "populations", "projects", "alignment", "comparison", "summaries":
        may_use[writer] = may_use.get(writer, {"files"}) | {"output"}
    upward = [
        (module, other)
        for module, imported in MODULES.items()
        for other in imported & set(MODULES)
        if part(module) == part(other) == "frames"
        and room(other) not in {room(module), *may_use.get(room(module), {"files"})}
    ]
    assert not upward


def test_algorithms_reach_jax_and_torch_only_through_the_backend():
    generic = FLOORS[1] | FLOORS[2] - {"ensembles"}
    named = [
        (module, other)
        for module, imported in MODULES.items()
        for other in imported & {"jax", "jax.numpy", "torch", "pandas"}
        if part(module) in generic
    ]
    assert not named


def test_importing_the_package_loads_no_table_or_plotting_library():
    code = "import sys, jaxsynth; jaxsynth.ipf, jaxsynth.calibrate, jaxsynth.draw_outcomes\n"
    code += "print({'pandas', 'matplotlib', 'torch'} & set(sys.modules))"
    shown = subprocess.run(
        [sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    assert shown.stdout == "set()\n"


def test_a_function_that_first_uses_the_library_inside_jit_is_traced_once():
    program = """
import jax, jaxsynth
traces = []
f = jax.jit(lambda x: traces.append(x) or jaxsynth.total_variation(x, x))
for _ in range(3):
    f(jax.numpy.ones(2))
assert len(traces) == 1, traces
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=PACKAGE.parent)
