"""A project's tables are read as PopulationSim reads them."""

import gzip
import io
import re

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsynth import ConvergenceError, InputError, InputWarning
from jaxsynth.frames.projects.inputs.csv_files import read_csv
from jaxsynth.frames.projects.inputs.keys import Keys
from jaxsynth.frames.projects.inputs.tables import Entry
from tests.frames.projects.examples import (
    CONTROLS,
    FIELDS,
    SETTINGS,
    error,
    make_small,
    read,
    run,
    write_settings,
)


def entry(**keys):
    return Entry.of(Keys({"filename": "any"} | keys, "settings.yaml"), "households")


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def test_comments_go_and_rows_keep_their_line_numbers(file):
    table = read_csv(file('# top / id,name / 07511,"a # b" /  / #1,c / 2,d # the last'))
    assert table.frame.to_numpy().tolist() == [[7511, "a # b"], [2, "d"]]
    assert table.rows.tolist() == [3, 6]


def test_a_mark_that_cuts_off_cells_is_reported(file):
    with pytest.warns(InputWarning, match="row 3: all from its # on is a comment"):
        assert read_csv(file("a,b,c / 1,2,3 / 4,#N/A,6")).frame.c.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "data",
    [
        "id,name\r\n0,é\r\n1,b\r\n".encode("utf-8-sig"),
        "id,name\n0,é\n1,b".encode("cp1252"),
        "id,name\n0,é\n1,b".encode("utf-16"),
        "id,name\n0,é,\n1,b,\n".encode(),
        gzip.compress("id,name\n0,é\n1,b".encode()),
    ],
    ids=["windows", "cp1252", "utf-16", "trailing commas", "gzip"],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data)
    assert read_csv(tmp_path / "t.csv").frame.to_dict("list") == {"id": [0, 1], "name": ["é", "b"]}


CELLS = [
    ["1", "007", "-3", "12345678901234567"],
    ["1", "2", "", "NA"],
    ["1.5", "2", "1e3", "1.234", ""],
    ["True", "False"],
    ["TRUE", "false", ""],
    ["none", ".", "N/A", "-rent", "two words", '"a, b"', '"# 1"', '"say ""no"""', "5' 2\"", "7"],
    ["2019HU01", "2019000001", "é"],
]


@settings(max_examples=150, derandomize=True)
@given(st.data(), st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), st.integers(1, 6))
def test_a_plain_file_reads_as_in_pandas(tmp_path_factory, data, columns, rows):
    lines = [["id", *(data.draw(st.sampled_from(["a", "b", "age group"])) for _ in columns)]]
    lines += [[str(i), *(data.draw(st.sampled_from(x)) for x in columns)] for i in range(rows)]
    text = "".join(",".join(line) + "\n" for line in lines)
    (path := tmp_path_factory.getbasetemp() / "plain.csv").write_bytes(text.encode())
    pd.testing.assert_frame_equal(read_csv(path).frame, pd.read_csv(io.StringIO(text), comment="#"))


@pytest.mark.parametrize(
    "text",
    [
        "id;n;share;name / 1;5000;0,5;a b / 2;7;1,25;c",
        "id\tn\tshare\tname / 1\t5000\t0.5\ta b / 2\t7\t1.25\tc",
        'id,n,share,name / 1,"5,000",0.5,a b / 2,7,1.25,c',
        'id, n, share, name / 1, 5000, 0.5, "a b" / 2, 7, 1.25, c',
        "id,n,share,name / 1,5000,0.5,a b / ,,, / 2,7,1.25,c / NA,NA,NA,NA / ,,,",
        "Households by zone,,, / ,,, / id,n,share,name / 1,5000,0.5,a b / 2,7,1.25,c",
    ],
)
def test_a_file_from_a_spreadsheet_has_the_same_cells_and_types(file, text):
    expected = {"id": [1, 2], "n": [5000, 7], "share": [0.5, 1.25], "name": ["a b", "c"]}
    pd.testing.assert_frame_equal(read_csv(file(text)).frame, pd.DataFrame(expected))


def with_other_headers(text):
    header = re.search("(?m)^[^#].*", text)[0]
    return text.replace(header, header.swapcase(), 1)


@pytest.mark.parametrize(
    "change",
    [
        with_other_headers,
        lambda text: text.replace(",", ", "),
        lambda text: text.replace(",", ";"),
        lambda text: text + "," * text.splitlines()[-1].count(",") + "\n",
    ],
    ids=["case", "spaces", "semicolons", "empty row"],
)
def test_a_project_gives_the_same_population_however_it_was_saved(finished, project, change):
    for path in project.glob("*/*.csv"):
        path.write_text(change(path.read_text()))
    assert run(project)[1] == ""
    for name in "synthetic_households.csv", "synthetic_persons.csv", "final_summary_TAZ.csv":
        assert (project / "output" / name).read_text() == (finished / "output" / name).read_text()


@pytest.mark.parametrize("cell", ["#N/A", "#REF!", '"#N/A"', ""])
@pytest.mark.parametrize("name", ["TAZ", "crosswalk"])
def test_households_that_are_lost_with_their_zones_id_are_told_of(project, name, cell):
    edit(project / "data" / f"{name}.csv", "\n104,", f"\n{cell},")
    with pytest.raises(ConvergenceError, match=r"the controls of TAZ (104|with no id \(row \d+\))"):
        run(project, strict=True)
    said = run(project)[1]
    assert "TAZ.csv: the controls of TAZ" in said
    assert (f"starts with {cell}" in said) == cell.startswith("#")
    assert read(project / "output", "synthetic_households").TAZ.dtype == np.int64


def test_columns_are_dropped_then_renamed_then_kept_and_the_index_comes_first(file):
    keys = {
        "dtypes": {"code": "str"},
        "drop_columns": ["id", "absent"],
        "column_map": {"serial": "number"},
        "rename_columns": {"number": "id"},
        "index_col": "id",
        "keep_columns": ["code"],
    }
    table = entry(**keys).read(file("id,code,serial,more / 1,007,5,x / 1,010,6,y"))
    assert table.frame.to_dict("list") == {"id": [5, 6], "code": ["007", "010"]}
    assert table.columns == ["id", "code"]


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("a;b / 1;2.500 / 2;30", {}, "column 'b': a point or comma could separate decimals or"),
        ("a\tb / 1\t2.500 / 2\t30", {}, "column 'b': a point or comma could separate decimals or"),
        ("a,b / 1,2 / 3,4,5", {}, "row 3 has 3 cells, but the header"),
        ("# nothing", {}, "is empty"),
        ("a,b / 1,x", {"dtypes": {"b": "int"}}, "cannot be read with its dtypes"),
        ("a,b / 1,2", {"rename_columns": {"a": "b"}}, "two columns 'b'"),
        ("hhid,b / 1,2", {"index_col": "hh_id"}, "Did you mean 'hhid'"),
        ("a,b / 1,2 / # x / 1,3", {"index_col": "a"}, "row 4, column 'a': 1 is also in row 2"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_with_the_cause(tmp_path, file, text, keys, said):
    # The crosswalk is the first table that is opened, so the project needs no other.
    crosswalk = {"tablename": "geo_cross_walk", "filename": str(file(text))} | keys
    write_settings(tmp_path, SETTINGS | {"input_table_list": [crosswalk]})
    pd.DataFrame(CONTROLS, columns=FIELDS).to_csv(tmp_path / "controls.csv", index=False)
    with pytest.raises(InputError, match=said):
        run(tmp_path, ".", ".")


def test_a_stores_numbers_are_read_and_its_pickles_are_not(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as store:
        group = store.create_group("households")
        group.attrs["nblocks"] = 2
        group["axis0"], group["axis1"] = np.array([b"home", b"NP"]), [7, 9]
        group["axis1"].attrs["name"] = np.bytes_("hh_id")
        group["block0_items"], group["block0_values"] = np.array([b"NP"]), [[1], [4]]
        group["block1_items"] = np.array([b"home"])
        group.create_dataset("block1_values", (1,), h5py.vlen_dtype(np.uint8))
    with pytest.warns(InputWarning, match="'home' are stored as a pickle"):
        table = entry().read(tmp_path / "in.h5")
    assert table.frame.to_dict("list") == {"hh_id": [7, 9], "NP": [1, 4]}
    with pytest.raises(InputError, match="has no table 'other'"):
        entry(h5_tablename="other").read(tmp_path / "in.h5")


def test_the_first_data_folder_wins_and_only_its_zones_take_part(project):
    zones = pd.read_csv(project / "data" / "TAZ.csv", comment="#")
    (project / "scenario").mkdir()
    zones[zones.TAZ > 112].to_csv(project / "scenario" / "TAZ.csv", index=False)
    said = run(project, None, ["scenario", "data"])[1]
    assert "TRACT.csv: the controls of TRACT" in said
    drawn = read(project / "output", "synthetic_households").TAZ.value_counts()
    assert drawn.to_dict() == zones[zones.TAZ > 112].set_index("TAZ").HH.to_dict()


def test_a_zone_that_a_larger_levels_table_lacks_is_left_uncontrolled(project):
    tracts = pd.read_csv(project / "data" / "TRACT.csv", comment="#")
    tracts[tracts.TRACT != 13].to_csv(project / "data" / "TRACT.csv", index=False)
    population, said = run(project)
    assert "left uncontrolled: TRACT 13" in said
    assert population.converged
    assert 13 in set(read(project / "output", "synthetic_households").TRACT)


def test_ids_match_as_numbers_even_where_one_table_has_them_as_text(project):
    households, *others = SETTINGS["input_table_list"]
    tables = [households | {"dtypes": {"PUMA": "str", "serial": "str"}}, *others]
    write_settings(project / "configs", SETTINGS | {"input_table_list": tables})
    assert run(project)[1] == ""
    assert error(project, project / "output") == 0


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("data/TAZ.csv", "\n105,0", "\n105,few", r"\(num_hh\): .*TAZ.csv, row \d+, column 'HH'"),
        ("data/TAZ.csv", "\n105,0", "\n105,", "TAZ 105 has no number for num_hh"),
        ("data/TAZ.csv", "\n105,", "\n104,", "104 is also in row"),
        ("data/crosswalk.csv", "900,11", "101,12", "puts TAZ 101 in other zones than row"),
        ("data/crosswalk.csv", "7600", "7601", "no household with a weight in PUMA 7601"),
        ("data/crosswalk.csv", "TRACT", "TRACTCE", "no column 'TRACT'. Did you mean 'TRACTCE'"),
        ("configs/controls.csv", "num_hh", "numhh", "no target 'num_hh'.* Did you mean 'numhh'"),
        ("configs/controls.csv", "num_hh,TAZ", "num_hh,TRACT", "must be at the lowest level"),
        ("configs/controls.csv", "flats,TRACT", "flats,BLOCK", "row 6.*'BLOCK' is not among"),
        ("configs/controls.csv", "households.NP == 1", "open('x')", r"row 3 \(single\).*not allow"),
        ("configs/settings.yaml", "TRACT_control", "TRACK_control", "no table TRACT_control_data"),
        ("configs/settings.yaml", "synthetic_persons", "../persons", "inside the output folder"),
        ("configs/settings.yaml", "synthetic_persons", "fit", "would be written to fit.csv"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(project, name, old, new, said):
    edit(project / name, old, new)
    with pytest.raises(InputError, match=said):
        run(project)
    assert not any((project / "output").iterdir())


def test_a_household_with_no_weight_is_left_out_aloud(tmp_path):
    make_small(tmp_path, {"WGTP": [1, None, 1], "rare": [0, 1, 1]}, {"HH": [3], "RARE": 2})
    assert "row 3, column 'WGTP' is a gap. Such rows are not used: 1." in run(tmp_path)[1]
