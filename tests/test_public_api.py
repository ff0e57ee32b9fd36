"""What has been released must keep working, so its names, signatures and flags are pinned.

After adding to the API, run `python -m tests.test_public_api`. It rewrites the pin and the
reference in the docs. A line of the pin may gain options at its end, but never lose or change any.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import jaxsynth
import jaxsynth.plot
from benchmarks import pages
from jaxsynth._backend.calls.capabilities import EXCEPTIONS, capability
from jaxsynth.cli.main import build_parser

PIN = Path(__file__).with_name("public_api.txt")
TOPICS = {
    "frames": "Tables and files",
    "fitting": "Fitting",
    "integers": "Integers",
    "quasirandom": "Quasirandom points",
    "alignment": "Alignment",
    "copulas": "Simulators",
    "trees": "Trees",
    "measures": "Measures",
    "ensembles": "Ensembles",
    "plot": "Figures, in `jaxsynth.plot`",
}


def public():
    for module in jaxsynth, jaxsynth.plot:
        for name in module.__all__:
            yield f"{module.__name__}.{name}".removeprefix("jaxsynth."), getattr(module, name)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    if issubclass(cls, enum.Enum):
        return [f"{member.name}={member.value}" for member in cls]
    if issubclass(cls, BaseException):
        return [f"is a {cls.__base__.__name__}"]
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    names = [name for name in dict.fromkeys([*fields, *dir(cls)]) if not name.startswith("_")]
    methods = {name for name in names if callable(getattr(cls, name, None))}
    return [name + (signature(getattr(cls, name)) if name in methods else "") for name in names]


def commands():
    return build_parser()._subparsers._group_actions[0].choices


def pin():
    lines = []
    for name, value in public():
        if inspect.isclass(value):
            lines += [f"{name}: {member}" for member in members(value)]
        else:
            lines.append(name + (signature(value) if callable(value) else ""))
    for name, parser in commands().items():
        for action in parser._actions[1:]:
            choices = f" of {'|'.join(action.choices)}" if action.choices else ""
            flag = " ".join(action.option_strings) or action.dest
            lines.append(f"jaxsynth {name} {flag} = {action.default}{choices}")
    return "\n".join(sorted(lines)) + "\n"


def reference():
    parts = []
    for package, title in TOPICS.items():
        here = [
            (n, v) for n, v in public() if callable(v) and v.__module__.split(".")[1] == package
        ]
        rows = [
            [
                f"`{name}`: " + ", ".join(f"`{m}`" for m in members(value))
                if inspect.isclass(value)
                else f"`{name}{signature(value)}`",
                inspect.getdoc(value).splitlines()[0].replace("|", r"\|"),
            ]
            for name, value in sorted(here, key=lambda item: (inspect.isclass(item[1]), item[0]))
        ]
        parts.append(f"### {title}\n\n{pages.table(['Name', 'Purpose'], rows)}")
    return "\n\n".join(parts)


def capabilities():
    word = {True: "Yes", False: "No"}
    rows = [["All others", "Yes", "Yes", ""]]
    for kind in dict.fromkeys(map(capability, sorted(EXCEPTIONS))):
        names = ", ".join(f"`{name}`" for name in sorted(EXCEPTIONS) if capability(name) == kind)
        rows.insert(-1, [names, word[kind.traceable], word[kind.differentiable], kind.reason])
    return pages.table(
        ["Functions", "`jit`, `vmap`, `shard_map`, CUDA export", "Derivatives", "Why"], rows
    )


def test_names_signatures_and_flags_are_as_pinned():
    assert pin().splitlines() == PIN.read_text(encoding="utf-8").splitlines()


def test_the_docs_reference_is_up_to_date():
    assert pages.read_section("api.md", "reference").strip() == reference()
    assert pages.read_section("api.md", "capabilities").strip() == capabilities()
    assert set(EXCEPTIONS) <= set(jaxsynth.__all__)


def test_each_keyword_of_a_labelled_function_is_a_flag_of_its_command():
    for name, parser in commands().items():
        if name != "demo":
            parameters = inspect.signature(getattr(jaxsynth, name)).parameters.values()
            keywords = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
            # An executor is an object, and its flag takes the address of one.
            keywords = {"scheduler" if name == "executor" else name for name in keywords}
            assert keywords <= {action.dest for action in parser._actions}


if __name__ == "__main__":
    PIN.write_text(pin(), encoding="utf-8")
    pages.write_section("api.md", "reference", reference())
    pages.write_section("api.md", "capabilities", capabilities())
