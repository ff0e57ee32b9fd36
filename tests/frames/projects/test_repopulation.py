"""New households for some zones of an earlier run."""

import shutil

import pandas as pd
import pytest

from jaxsynth import InputError
from tests.frames.projects.examples import SETTINGS, make_project, make_repop, read, run

FILES = "synthetic_households.csv", "synthetic_persons.csv", "final_expanded_household_ids.csv"
ZONES = {102: 30, 113: 12}


def lines(folder, name, outside=()):
    """A file's rows as written, less those of some zones."""
    rows = (folder / name).read_text().splitlines()[1:]
    zones = pd.read_csv(folder / name).TAZ
    return [row for row, zone in zip(rows, zones, strict=True) if zone not in outside]


def new_households(before, after):
    households = read(after, "synthetic_households")
    assert households.household_id.is_unique
    return households[
        households.household_id > read(before, "synthetic_households").household_id.max()
    ]


@pytest.mark.parametrize("joining", ["replace", "append"])
def test_other_households_and_their_ids_stay_byte_for_byte(base, tmp_path, joining):
    folder = make_repop(tmp_path / "repop", joining)
    assert run(folder, earlier=base)[1] == ""
    output = folder / "output"
    for name in FILES:
        assert lines(output, name, ZONES) == lines(base, name, ZONES)
    new = new_households(base, output)
    assert new.TAZ.value_counts().to_dict() == ZONES
    assert new.groupby("TAZ").owns.sum().tolist() == [10, 12]
    stays = lines(base, FILES[0], ZONES if joining == "replace" else ())
    assert set(stays) < set(lines(output, FILES[0]))
    households = read(output, "synthetic_households").set_index("household_id")
    assert len(households) == len(stays) + 42
    assert (
        read(output, "synthetic_persons").household_id.value_counts().to_dict()
        == households.NP.to_dict()
    )
    assert read(output, "final_summary_TAZ").num_hh_result.tolist() == [30, 12]


def test_persons_get_ids_if_asked_and_keep_them(tmp_path):
    files = SETTINGS["output_synthetic_population"] | {"person_id": "person_id"}
    project = make_project(tmp_path / "base", output_synthetic_population=files)
    folder = make_repop(tmp_path / "repop", "replace", output_synthetic_population=files)
    assert run(project)[1] == run(folder, earlier=project / "output")[1] == ""
    persons = read(folder / "output", "synthetic_persons")
    assert persons.person_id.tolist() == (100 * persons.household_id + persons.per_num).tolist()
    assert lines(folder / "output", FILES[1], ZONES) == lines(project / "output", FILES[1], ZONES)


def test_in_place_the_base_is_kept_and_a_second_run_starts_from_it(finished, base, tmp_path):
    folder = make_repop(tmp_path / "repop", "append")
    run(folder, None, None, base)
    for path in (finished / "output").iterdir():
        assert (base / "base" / path.name).read_bytes() == path.read_bytes()
    first = (base / FILES[0]).read_bytes()
    assert len(new_households(finished / "output", base)) == 42
    with pytest.raises(InputError, match="--force"):
        run(folder, None, None, base)
    run(folder, None, None, base, force=True)
    assert (base / FILES[0]).read_bytes() == first


def test_one_repopulation_builds_on_another_and_may_empty_a_zone(base, tmp_path):
    run(first := make_repop(tmp_path / "first", "replace"), earlier=base)
    second = make_repop(tmp_path / "second", "replace", "TAZ,HH,OWNERS\n103,0,0\n")
    run(second, earlier=first / "output")
    for name in FILES:
        assert lines(second / "output", name) == lines(first / "output", name, [103])


def test_results_with_no_record_take_their_seed_from_the_bases_folders(finished, base, tmp_path):
    (base / "run.json").unlink()
    folder = make_repop(tmp_path / "repop", "replace")
    with pytest.raises(InputError, match="add its config and data folders"):
        run(folder, earlier=base)
    run(folder, ["configs", finished / "configs"], ["data", finished / "data"], earlier=base)
    assert lines(folder / "output", FILES[1], ZONES) == lines(base, FILES[1], ZONES)


def test_each_member_is_repopulated_from_its_own_households(tmp_path):
    ungrouped = {"GROUP_BY_INCIDENCE_SIGNATURE": False, "output_tables": None}
    run(project := make_project(tmp_path / "base", **ungrouped), members=2)
    folder, base = make_repop(tmp_path / "repop", "append", **ungrouped), project / "output"
    with pytest.raises(InputError, match="has 2 members"):
        run(folder, earlier=base)
    run(folder, None, None, base, members=2)
    for member in "member-0000", "member-0001":
        assert set(lines(base / "base" / member, FILES[0])) < set(lines(base / member, FILES[0]))


@pytest.mark.parametrize(
    ("name", "change", "said"),
    [
        (
            "households",
            lambda x: x.assign(income=x.income + 1),
            "column 'income' is .* would change",
        ),
        ("persons", lambda x: x.drop_duplicates("serial"), "rows where .*persons.csv gives"),
        ("households", lambda x: x[x.NP != 4], "needs the seed of the earlier run"),
    ],
)
def test_a_seed_that_would_change_the_others_is_refused(
    finished, base, tmp_path, name, change, said
):
    folder = make_repop(tmp_path / "repop", "replace")
    shutil.copytree(finished / "data", folder / "data", dirs_exist_ok=True)
    change(read(folder / "data", name)).to_csv(folder / "data" / f"{name}.csv", index=False)
    tables = [
        *SETTINGS["input_table_list"],
        {"tablename": "TAZ_control_data", "filename": "new.csv"},
    ]
    with pytest.raises(InputError, match=said):
        run(make_repop(folder, "replace", input_table_list=tables), earlier=base)


def test_without_earlier_results_there_is_nothing_to_repopulate(finished, tmp_path):
    folder = make_repop(tmp_path, "append")
    with pytest.raises(InputError, match="nothing to repopulate"):
        run(folder, ["configs", finished / "configs"], ["data", finished / "data"])
