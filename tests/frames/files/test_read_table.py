import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from jaxsynth import InputError, InputWarning, read_table
from jaxsynth.frames.files.read_table import Dialect, load
from jaxsynth.frames.output.tables import write_table

CLEAN = "zone,café,share\n007,1234,0.5\n7,56,1.25\n410030001001,7,2.5\n"
EXPECTED = pd.DataFrame(
    {"zone": ["007", "7", "410030001001"], "café": [1234, 56, 7], "share": [0.5, 1.25, 2.5]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n\n", "\n,,\n")),
        CLEAN.rstrip(),
        f"```\n{CLEAN}```\n",
        CLEAN.replace("56", "５６"),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        *(EUROPEAN.replace("1234", f"1{mark}234") for mark in ". \u00a0'"),
        CLEAN.replace("1234", '"1,234"'),
        "Table 3: Residents\nBy zone, 2021\n\n" + CLEAN + "\nSource: made up\n* Rounded, in part\n",
        "Residents by zone,,\n" + CLEAN + "Figures are made up.,,\n",
        "".join(f",{line}\n" for line in CLEAN.splitlines()),
        CLEAN + "Total,1297,4.25\n",
        "zone,café,share,Total\n007,1234,0.5,1234.5\n7,56,1.25,57.25\n410030001001,7,2.5,9.5\n",
        CLEAN.replace("7,56", "zone,café,share\n7,56"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("codec", "word"),
    [
        ("cp1252", "Chômeurs âgés"),
        ("cp1250", "ogółem w Polsce"),
        ("cp1251", "Безработные жители города"),
        ("cp936", "男"),
        ("cp936", "已婚"),
        ("cp932", "東京"),
        ("cp949", "서울"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(read, codec, word):
    content = f"status,n\n{word},1\n".encode(codec)
    with pytest.warns(InputWarning, match=f"row 2 is not UTF-8, so the file was read as {codec}"):
        assert read(content).status[0] == word
    assert read(content, encoding=codec).status[0] == word


@pytest.mark.parametrize(
    "header",
    [
        "zone,age,,sex,\n,a,b,f,m",
        ",age,,sex,\nzone,a,b,f,m",
        "zone,age,age,sex,sex\nzone,a,b,f,m",
        ",age,age,sex,sex\n,a,b,f,m\nzone,,,,",
    ],
)
def test_a_two_row_header_joins_attribute_and_category(read, header):
    table = read(header + "\nx,1,2,3,0\ny,4,5,6,3\n")
    assert list(table) == ["zone", "age=a", "age=b", "sex=f", "sex=m"]
    assert table["sex=f"].tolist() == [3, 6]


@pytest.mark.parametrize("upper", ["size,,cars,", "size,size,cars,cars"])
def test_a_two_row_header_may_have_numbers_for_categories_and_no_zones(read, upper):
    table = read(f"{upper}\n1,2,0,1\n10,20,15,15\n")
    assert table.to_dict("records") == [{"size=1": 10, "size=2": 20, "cars=0": 15, "cars=1": 15}]


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("Risk of death\n", [0.1, 0.2]),
        ("Risk of death, 2020\nMade up\n", [0.1, 0.2, 0.3, 0.4]),
        ("Our survey\n\n", ["f", "m", "f"]),
        ("Table 3: residents\n", ["f", "m", "f"]),
    ],
)
def test_a_title_over_one_column_is_skipped_aloud(read, title, cells):
    with pytest.warns(InputWarning, match="was taken for a title"):
        table = read(title + "\n".join(map(str, ["value", *cells])))
    assert table.to_dict("list") == {"value": cells}


@pytest.mark.parametrize("cells", ["wed\nsingle\nsingle", "\nf\nm\nf", "NA\n1\n2", "5+\n1\n2"])
def test_one_columns_header_of_several_words_is_no_title(read, cells):
    assert read(f"home status\n{cells}").shape == (3, 1)


def test_an_option_that_cannot_apply_is_refused(read):
    with pytest.raises(TypeError, match=r"read_table.. got an unexpected keyword .*'encodng'"):
        read(CLEAN, encodng="utf-8")
    with pytest.raises(InputError, match="is not a workbook"):
        read(CLEAN, sheet="Data")


def test_a_row_of_units_is_skipped_aloud(read):
    with pytest.warns(InputWarning, match="row 2 was taken for units"):
        assert_frame_equal(read(CLEAN.replace("007", "-,(cups),%\n007")), EXPECTED)


def test_labels_and_long_ids_survive(read):
    table = read("a,b,c,d\nNA,1.10,12345678901234567890,9007199254740993\nNone,1.1,1,\n")
    assert table.iloc[0].tolist() == ["NA", "1.10", "12345678901234567890", 9007199254740993]
    assert table.iloc[1, :3].tolist() == ["None", "1.1", "1"]


def test_data_that_resembles_a_footnote_or_a_total_is_kept(read):
    assert (
        read("cars,n\nNone,4\nOne car,3\nTwo or more cars,\n").cars.tolist()[-1]
        == "Two or more cars"
    )
    assert len(read("brand,n\nShell,4\nEsso,3\nTotal,5\n")) == 3


def test_rs_row_names_do_not_shift_the_columns(read):
    assert read('"a"\t"b"\n"1"\t5\t6\n"2"\t7\t8\n').b.tolist() == [6, 8]


def test_workbooks_and_parquet(tmp_path):
    EXPECTED.to_parquet(tmp_path / "t.parquet")
    assert_frame_equal(read_table(tmp_path / "t.parquet"), EXPECTED)
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        EXPECTED.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        EXPECTED[:1].to_excel(book, sheet_name="Notes")
    with pytest.raises(InputError, match=r"sheets 'Data' and 'Notes'.*t\.xlsx#Data"):
        read_table(tmp_path / "t.xlsx")
    assert_frame_equal(read_table(tmp_path / "t.xlsx#data"), EXPECTED)


def test_an_ambiguous_mark_names_the_option_that_settles_it(read):
    content = "zone;n\na;1,234\nb;56\n"
    with pytest.raises(InputError, match=r"row 2, column 'n': the mark in '1,234'.*--decimal"):
        read(content)
    assert read(content, decimal=".").n[0] == 1234
    assert read(content, decimal=",").n[0] == 1.234


def test_a_count_that_may_have_a_point_between_thousands_is_not_guessed(synthesize, tmp_path):
    (tmp_path / "c.csv").write_text("f,m\n1.234,56\n")
    sample = pd.DataFrame({"sex": ["f", "m"]})
    with pytest.raises(InputError, match="decimals or thousands"):
        synthesize(sample, [tmp_path / "c.csv"])
    assert synthesize(sample, [tmp_path / "c.csv"], decimal=",").counts["count"].tolist() == [
        1234,
        56,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows below its header"),
        ("a,a\n1,2\n", "two columns are named 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "row 3 has 3 cells, but the header"),
        ('a,b\n1,"2\n3,4\n', "row 2: a quotation mark is never closed"),
        (b"\x89PNG\0\0\x01\x02\x03\x04\x05\x06", "not text"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (b"PAR1\0\0 cut short", "cannot be read as Parquet"),
        ("," * 30_000 + "\n", "the limit is 20,000"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_an_unreadable_file_is_explained(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_formulas_are_neutralised_unless_the_caller_opts_out(tmp_path):
    frame = pd.DataFrame({"=h": ["=1+1", "@x", "-5", "+cmd", "'=y"], "n": range(5)})
    write_table(tmp_path / "t.csv", frame)
    assert (tmp_path / "t.csv").read_text().split() == [
        "'=h,n",
        "'=1+1,0",
        "'@x,1",
        "-5,2",
        "'+cmd,3",
        "''=y,4",
    ]
    assert_frame_equal(read_table(tmp_path / "t.csv"), frame)
    write_table(tmp_path / "t.csv", frame, escape_formulas=False)
    assert (tmp_path / "t.csv").read_text() == frame.to_csv(index=False, lineterminator="\n")


@settings(max_examples=100)
@given(
    st.lists(
        st.text("ab=+-@'\",;|\t\n é", min_size=1, max_size=6).filter(lambda x: x == x.strip()),
        min_size=1,
        max_size=6,
    )
)
def test_any_label_written_is_read_back(tmp_path_factory, labels):
    path = tmp_path_factory.getbasetemp() / "labels.csv"
    frame = pd.DataFrame({"n": np.arange(len(labels)), "label": labels})
    write_table(path, frame)
    assert_frame_equal(read_table(path), frame)


@pytest.mark.parametrize("quoted", [slice(0, 3), slice(None, None, 7)])
def test_a_long_file_keeps_its_quoted_line_breaks_and_gives_any_rows(tmp_path, quoted):
    notes = np.full(150_000, "nothing to add", object)
    notes[quoted] = "first line\nsecond, longer line"
    frame = pd.DataFrame({"id": range(len(notes)), "note": notes})
    frame.to_csv(tmp_path / "t.csv", index=False)
    table = load(tmp_path / "t.csv", "the table", Dialect(None, None, None))
    assert table.frame.note.tolist() == list(notes)
    rows = np.array([149_999, 7, 70_000, 7, 0])
    assert table.take(rows).parsed("id").tolist() == rows.tolist()
