"""Archives, the files of statistical programs, and cells that are easily changed in passing."""

import bz2
import gzip
import lzma
import sqlite3
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from jaxsynth import InputError, read_table
from jaxsynth.frames.files import limits

TEXT = b"sex,n\nf,1\nm,2\n"
TABLE = pd.DataFrame({"sex": ["f", "m"], "n": [1, 2]})


def zipped(path, **files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name.replace("_", "."), content)
    return path


@pytest.mark.parametrize("packing", [gzip, bz2, lzma])
def test_a_compressed_file_is_read(tmp_path, packing):
    (path := tmp_path / "t.csv.z").write_bytes(packing.compress(TEXT))
    assert_frame_equal(read_table(path), TABLE)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_table(path)


def test_an_archive_gives_its_one_table_or_the_one_named(tmp_path):
    path = zipped(tmp_path / "t.zip", data_csv=TEXT, metadata_csv=b"a,b\n1,2", about_txt=b"Hello")
    assert_frame_equal(read_table(path), TABLE)
    zipped(path, a_csv=b"x\n1", b_csv=TEXT)
    with pytest.raises(InputError, match=r"holds 2 files.*t\.zip#a\.csv"):
        read_table(path)
    assert_frame_equal(read_table(f"{path}#b.csv"), TABLE)


def test_the_limit_on_size_holds_once_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    (tmp_path / "t.gz").write_bytes(gzip.compress(TEXT * 1_000))
    for path in tmp_path / "t.gz", zipped(tmp_path / "t.zip", t_csv=TEXT * 1_000):
        with pytest.raises(InputError, match=r"unpacked size .* the limit is 10,000"):
            read_table(path)


@pytest.mark.parametrize("ending", ["dta", "sav", "sas7bdat"])
def test_iris(data, ending):
    table = read_table(data / "downloads" / f"iris.{ending}")
    assert table.shape == (150, 5)
    assert table.iloc[:, 0].sum() == pytest.approx(876.5)
    assert table.iloc[0, 4] == "setosa"


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_value_labels_serve_as_a_recode_and_missing_codes_are_gaps(synthesize, tmp_path, ending):
    path, labels = tmp_path / f"s.{ending}", {"sex": {1: "Male", 2: "Female"}}
    if ending == "dta":
        survey = pd.DataFrame({"sex": [1, 2, 2], "pay": [5, "a", 7]})
        pyreadstat.write_dta(
            survey, path, variable_value_labels=labels, missing_user_values={"pay": ["a"]}
        )
    else:
        survey = pd.DataFrame({"sex": [1, 2, 2], "pay": [5, -9, 7]})
        pyreadstat.write_sav(
            survey, path, variable_value_labels=labels, missing_ranges={"pay": [-9]}
        )
    assert read_table(path).sex.tolist() == ["Male", "Female", "Female"]
    np.testing.assert_array_equal(read_table(path).pay, [5, np.nan, 7])
    for table in {"Male": [3], "Female": [4]}, {"sex": [1, 2], "n": [3, 4]}:
        people = synthesize(path, [pd.DataFrame(table)]).individuals()
        assert people.sex.value_counts().to_dict() == {1: 3, 2: 4}
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read as S"):
        read_table(path)


def test_the_extra_that_spss_needs_is_named(tmp_path, monkeypatch):
    pyreadstat.write_sav(TABLE, tmp_path / "s.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="extra 'surveys'"):
        read_table(tmp_path / "s.sav")


def test_any_other_binary_file_is_refused_as_such(tmp_path):
    TABLE.to_pickle(tmp_path / "a")
    TABLE.to_feather(tmp_path / "b")
    np.arange(500, dtype=np.int16).tofile(tmp_path / "c")
    (tmp_path / "d").write_bytes(b"%PDF-1.7\n1 0 obj\n")
    (tmp_path / "e").write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4\2\1\0\3\5\0"))
    database = sqlite3.connect(tmp_path / "f")
    TABLE.to_sql("t", database)
    database.close()
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="is not text"):
            read_table(path)


@pytest.mark.parametrize("cell", ["Z1048576", "XFD5000", "XFD1048576"])
def test_a_stray_space_far_off_in_a_workbook_costs_nothing(tmp_path, cell):
    book = openpyxl.Workbook()
    for row in ["sex", "n"], ["f", 1], ["m", 2]:
        book.active.append(row)
    book.active[cell] = " "
    book.save(tmp_path / "t.xlsx")
    read_table(zipped(tmp_path / "warm.zip", t_csv=TEXT))
    tracemalloc.start()
    try:
        assert_frame_equal(read_table(tmp_path / "t.xlsx"), TABLE)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("other", [56, 1500])
def test_a_workbooks_text_with_a_point_among_whole_counts_is_not_guessed(
    synthesize, tmp_path, other
):
    pd.DataFrame({"f": ["1.200"], "m": [other]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(InputError, match="decimals or thousands"):
        synthesize(TABLE, [tmp_path / "t.xlsx"])
    assert synthesize(TABLE, [tmp_path / "t.xlsx"], decimal=",").counts["count"][0] == 1200


@pytest.mark.parametrize(
    "cells",
    [
        ['"1,2"', '"2,10"', '"1,2,5"'],
        ['"1,2"', '"2,10"', "3"],
        ['"10,12"', '"3,11"', ""],
        ["-5%", "+3%", "-inf"],
        ["-1.5e-3", "+44 20", "-£5"],
    ],
)
def test_lists_of_answers_and_signed_numbers_are_written_as_given(
    synthesize, file, tmp_path, cells
):
    rows = [f"{sex},{cell}" for sex, cell in zip("abc", cells, strict=True)]
    synthesize(file("\n".join(["k,q", *rows])), [file("a,b,c / 1,1,1")]).write(tmp_path / "out")
    lines = (tmp_path / "out" / "population-0000.csv").read_text(encoding="utf-8").splitlines()
    assert lines[1:] == [f"1,{row}" for row in rows]
