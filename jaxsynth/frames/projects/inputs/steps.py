"""What a project's list of steps asks for. Here all levels are fitted at once, not in steps."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.labels import did_you_mean, listing
from jaxsynth.frames.projects.inputs.keys import Keys

_BASE = (
    "input_pre_processor",
    "setup_data_structures",
    "initial_seed_balancing",
    "meta_control_factoring",
    "final_seed_balancing",
    "integerize_final_seed_weights",
    "sub_balancing",
    "expand_households",
    "summarize",
)
_REPOP = "repop_setup_data_structures", "repop_balancing"
_WRITING = "write_tables", "write_synthetic_population", "write_data_dictionary"
_ROUNDING = {"integerize_final_seed_weights", "sub_balancing", "repop_balancing"}


class Step(NamedTuple):
    name: str
    arguments: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "Step":
        """Parse `name.key=value;flag`. A leading `_`, which skips a checkpoint, is ignored."""
        name, _, rest = text.strip().removeprefix("_").partition(".")
        pairs = (item.partition("=")[::2] for item in rest.split(";") if item)
        arguments = {key.strip(): value.strip() for key, value in pairs}
        return cls(name, {key: x for key, x in arguments.items() if x.lower() != "false"})


@dataclass(frozen=True)
class Plan:
    """What a run must do to give the same tables as the project's steps."""

    steps: list[str]
    table_lists: list[str]
    """The keys of the settings that list the input tables."""
    finest: str
    """The level that the steps go down to. Controls below it are added up to it."""
    whole: bool
    """Whether weights are rounded."""
    households: bool
    """Whether the weights are expanded into households."""
    repop: bool
    """Whether this is a repopulation, which draws some zones of an earlier run anew."""
    joining: str | None
    """`append` or `replace`: how new households join those of an earlier run."""

    def before_tables(self, step: str) -> bool:
        """Whether a step's tables exist by the time that tables are last written."""
        last = max((i for i, name in enumerate(self.steps) if name == "write_tables"), default=0)
        return step in self.steps[:last]


def read_plan(keys: Keys, geographies: list[str], seed_geography: str) -> Plan:
    """Read the plan from `models` or the older `run_list`, and `NO_INTEGERIZATION_EVER`."""
    steps = _steps(keys)
    names = [step.name for step in steps]
    repop = any(name in _REPOP for name in names)
    if repop and "setup_data_structures" in names:
        raise InputError(
            f"{keys.place} has the steps of a base run and of a repopulation. Run the base "
            "first, and then the rest with resume_after"
        )
    rounds = not keys.flag("NO_INTEGERIZATION_EVER")
    households = rounds and "expand_households" in names
    if rounds and not households and "write_synthetic_population" in names:
        raise InputError(f"{keys.place}: write_synthetic_population needs expand_households")

    below_seed = geographies[geographies.index(seed_geography) + 1 :]
    levels = [x.arguments.get("geography", "") for x in steps if x.name == "sub_balancing"]
    if wrong := [level for level in levels if level not in below_seed]:
        raise InputError(
            f"{keys.place}: sub_balancing.geography={wrong[0]} must name a geography below "
            f"{seed_geography}, and those are {listing(below_seed)}"
        )
    finest = max([seed_geography, *levels], key=geographies.index)

    flags = {flag for x in steps if x.name == "expand_households" for flag in x.arguments}
    joining = sorted(flags & {"append", "replace"})
    if len(joining) > 1 or (joining and not repop):
        raise InputError(
            f"{keys.place}: expand_households takes either append or replace, and only among the "
            "steps of a repopulation"
        )
    readers = [step for step in steps if step.name == "input_pre_processor"]
    return Plan(
        names,
        [step.arguments.get("table_list", "input_table_list") for step in readers],
        geographies[-1] if households or repop else finest,
        households or (rounds and bool(_ROUNDING & set(names))),
        households,
        repop,
        joining[0] if joining and households else None,
    )


def _steps(keys: Keys) -> list[Step]:
    """Return the steps to run.

    Those that `resume_after` would skip are run again. The exception is a repopulation that resumes
    after its base run, for which only the later steps are returned.
    """
    older = keys.part("run_list", keys.get("run_list", {}))
    models, listed = keys.names("models", []), older.names("steps", [])
    if models and listed:
        raise InputError(f"{keys.place} has both models and the steps of a run_list. Keep one")
    if not (texts := models or listed):
        raise InputError(f"{keys.place} has no steps, in models or in run_list")
    resumed = keys.name("resume_after", older.name("resume_after", ""))
    later = texts[texts.index(resumed) + 1 :] if resumed in texts else texts
    repop = any(Step.parse(text).name in _REPOP for text in texts)
    if set(_REPOP) <= {Step.parse(text).name for text in later}:
        texts = later

    steps, known = list(map(Step.parse, texts)), [*_BASE, *_REPOP, *_WRITING]
    if custom := [step.name for step in steps if step.name not in known]:
        raise InputError(
            f"{keys.place}: the step {custom[0]!r} is not one of PopulationSim 0.10's own, and is "
            f"not supported.{did_you_mean(custom[0], known)} Take it out, and do its work before "
            "or after this run"
        )
    if resumed and not repop:
        note(f"resume_after is {resumed!r}, but the whole run is made again.")
        done = _BASE.index(steps[0].name) if steps[0].name in _BASE else len(_BASE)
        steps = [Step(name, {}) for name in _BASE[:done] if name != "sub_balancing"] + steps
    if not {"initial_seed_balancing", "repop_balancing"} & {step.name for step in steps}:
        raise InputError(f"{keys.place} has no step initial_seed_balancing, so nothing is fitted")
    return steps
