import gzip

import numpy as np
import pandas as pd
import pytest

from spades_torch.tables.table import read_table

VALUES = np.array([[1234.5, -0.25], [20345.75, 3.0], [7.125, 12.5], [1000000.0, 0.5], [55.5, -7.75], [3.0, 1.0]])
NAMES = ["größe, total", "café crème"]


def text(delimiter=",", number=lambda v: str(v), header=True, quote='"'):
    rows = [[f"{quote}{name}{quote}" for name in NAMES]] * header + [[number(v) for v in row] for row in VALUES]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def german(v):
    return f"{v:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "my data, é.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(str(path), **options)

    return run


SAVED = {
    "clean": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(text().encode()),
    "tabs": text("\t", quote=""),
    "pipes": text(" | ", quote=""),
    "aligned": text("    ").replace("\n", "\n  "),
    "decimal commas": text(";", german, quote=""),
    "quoted decimal commas": text(",", lambda v: f'"{german(v)}"'),
    "declared": "sep=;\n" + text(";"),
    "thousands": text(",", lambda v: f'"{v:,}"'),
    "thin spaces": text(";", lambda v: german(v).replace(".", "\u202f")),
    "apostrophes": text(";", lambda v: f"{v:,}".replace(",", "'")),
    "money": text("\t", lambda v: f"(${-v:,})" if v < 0 else f"${v:,}"),
    "true minus": text().replace("-", "−"),
    "title": "Survey of 2024, final\n\n" + text(),
    "padded title": "Survey;\n;\n" + text(";") + ";\n;\n",
    "comments": "# made by hand\n" + text().replace("55.5", "# note\n55.5"),
    "units": text().replace("\n", "\n(m),(kg)\n", 1),
    "footer": text() + "\nSource: our lab\n",
    "blank rows": text().replace("\n", "\n\n"),
    "trailing delimiters": text().replace("\n", ",\n"),
    "lines of spaces": text().replace("\n", "\n  \n"),
    "pasted": "```csv\n" + text() + "```\n",
    "full-width digits": text().replace("55.5", "５５．５"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r").rstrip(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_saved_gives_the_clean_result(read, name):
    table = read(SAVED[name])
    assert table.columns == NAMES and table.used.all()
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    "content", [text(header=False), text(";", german, False), text(" ", german, False), "Title\n" + text(header=False)]
)
def test_no_header(read, content):
    table = read(content)
    assert table.columns == ["x1", "x2"]
    np.testing.assert_array_equal(table.values, VALUES)


def test_headers_that_libraries_write(read):
    body = text(" ", header=False)
    assert read("# a b\n" + body).columns == ["a", "b"]
    assert read("a b\n" + "".join(f'"{i}" {line}\n' for i, line in enumerate(body.splitlines()))).columns == ["a", "b"]
    assert (
        read(pd.DataFrame(VALUES).to_csv()).columns
        == read(pd.DataFrame(VALUES).to_csv(index=False)).columns
        == ["0", "1"]
    )
    assert read("a a\n" + body).columns == ["a", "a_2"]
    assert read("7 9\n" + body, header=True).columns == ["7", "9"]


def test_one_column_with_decimal_commas(read):
    assert read("x\n1,5\n2,25\n3\n4,0\n").values.ravel().tolist() == [1.5, 2.25, 3, 4]


@pytest.mark.parametrize("stray", ["oops", "inf", "#DIV/0!", "about 3"])
def test_one_column_with_a_spoilt_first_value_keeps_its_name(read, stray):
    table = read(f"speed\n{stray}\n1.5\n2.5\n")
    assert table.columns == ["speed"] and "line 2" in table.notes[0]
    assert read("Speeds of cars\nspeed,\n1.5,\n2.5,\n").columns == ["speed"]


def test_other_code_pages(read):
    content = "температура воздуха;скорость ветра\n1,5;2\n2,5;7\n".encode("cp1251")
    assert "data.encoding" in read(content).notes[0]
    assert read(content, encoding="cp1251").columns[1] == "скорость ветра"


@pytest.mark.parametrize(
    ("content", "comma", "point"), [("a;b\n1,234;5\n2,500;6\n", 1.234, 1234), ("a;b\n1.234;5\n2.500;6\n", 1234, 1.234)]
)
def test_an_ambiguous_mark_names_its_option(read, content, comma, point):
    with pytest.raises(ValueError, match=r"line 2.*data\.decimal"):
        read(content)
    assert [read(content, decimal=mark).values[0, 0] for mark in ("comma", "point")] == [comma, point]


def test_other_columns_are_left_out_and_named(read):
    days = pd.date_range("2024-01-30", periods=6)
    frame = pd.DataFrame(
        {"who": list("abcdef"), "day": days, "code": days.strftime("%Y%m%d"), "x": VALUES[:, 0], "void": None}
    )
    table = read(frame.assign(id=[3, 9, 10, 14, 20, 21], label=[0, 1] * 3).to_csv())
    assert table.columns == ["x"]
    for part in (
        "x1 (row numbers)",
        "who (text",
        "day (dates)",
        "code (dates)",
        "void (empty)",
        "id (row",
        "label (labels)",
    ):
        assert part in table.notes[0]
    assert read(frame.to_csv(), columns=["x", "x1"]).columns == ["x", "x1"]


@pytest.mark.parametrize("line", [2, 4, 7])
def test_a_stray_word_is_reported_with_its_line(read, line):
    lines = text().splitlines()
    lines[line - 1] = "oops," + lines[line - 1].split(",")[1]
    table = read("\n".join(lines), missing="drop")
    assert table.columns == NAMES and f"'oops' on line {line}" in table.notes[0]
    assert np.flatnonzero(~table.used).tolist() == [line - 2]


def test_missing_values_are_counted_and_totals_skipped(read):
    table = read("k,a,b\np,1.5,2\nq,,3\nr,NA,1\ns,4,#N/A\nt,7,8\nu,1\nTotal,13.5,14\n", missing="drop")
    assert table.used.tolist() == [True, False, False, False, True, False]
    assert "4 rows of 6" in table.notes[-1] and "line 8" in table.notes[0]


def test_binary_formats(tmp_path):
    frame = pd.DataFrame(VALUES, columns=NAMES).assign(when=pd.Timestamp("2024-01-01"), who="x")
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", startrow=2, startcol=1)
    np.save(tmp_path / "t.npy", VALUES)
    for name, columns in (("t.parquet", NAMES), ("t.xlsx", NAMES), ("t.npy", ["x1", "x2"])):
        table = read_table(str(tmp_path / name))
        assert table.columns == columns
        np.testing.assert_array_equal(table.values, VALUES)
    np.save(tmp_path / "pickle.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match=r"cannot be read as \.npy"):
        read_table(str(tmp_path / "pickle.npy"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no rows"),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", {}, "Line 4 has 3 cells"),
        ('a,b\n1,2\n3,"4\n5,6\n', {"delimiter": ","}, "Line 3.*quotation mark"),
        (b"\x89PNG\x00\x01\x02" * 9, {}, "not text"),
        (b"PK\x03\x04broken", {}, "cannot be read as xlsx"),
        ("a,b\n1,2\n", {"columns": ["c"]}, "no column 'c'.*'a', 'b'"),
        ("a,b\n1,x\n2,y\n", {"columns": ["b"]}, "line 2 has 'x'"),
        ("a,w\n1,2\n3,-1\n", {"weights": "w"}, "negative"),
    ],
)
def test_unreadable_files_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)
