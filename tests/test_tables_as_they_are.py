"""Gaps, identifiers, units, workbooks, FCS files and large files."""

import flowio
import numpy as np
import openpyxl
import pandas as pd
import pytest

from spades_torch.tables import readers
from spades_torch.tables.table import read_table

RNG = np.random.default_rng(0)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(str(tmp_path / "t.csv"), **options)

    return run


def test_rows_with_gaps_are_kept_unless_they_have_nothing_or_no_weight(read):
    table = read("a,b,w\n1.5,,1\n,,2\n3,4.5,\n,6,3\ninf,7,1\n", weights="w")
    assert table.used.tolist() == [True, False, False, True, True] and "Missing values in 3 of 5" in table.notes[-1]
    np.testing.assert_array_equal(table.values, [[1.5, np.nan], [np.nan, 6], [np.nan, 7]])


def test_identifiers_are_left_out_and_measurements_are_not(read):
    codes = ["user_id", "SampleID", "zip", "ZIP Code", "customerid", "Order No.", "ID_patient", "phone_number", "IDs"]
    measured = ["width", "grid", "GRID", "lipid", "humidity", "valid", "copy_number", "cell number", "time_to_event"]
    frame = pd.DataFrame(RNG.integers(1000, 1300, (60, 18)), columns=codes + measured)
    table = read(frame.assign(Time=RNG.random(60).cumsum(), id_score=RNG.random(60)))
    assert table.columns == [*measured, "id_score"] and all(f"{name} (" in table.notes[0] for name in [*codes, "Time"])


def test_sorted_values_are_fitted_if_nothing_else_is_there(read):
    assert read("".join(f"{v} {v % 7}\n" for v in range(1, 251)), weights="x2").columns == ["x1"]
    assert read(pd.DataFrame({"id": range(30), "time": RNG.random(30).cumsum()})).columns == ["time"]


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n39.1 mm,3\n,4\n40.5mm,7\n",
        "a;b\n39,1 mm;3 kg/m2\nNA;4 kg/m2\n40,5 mm;7 kg/m2\n",
        "a\n39.1 mm\nNA\n40.5 mm\n",
    ],
)
def test_one_unit_throughout_is_read_with_a_note(read, content):
    table = read(content)
    assert table.values[[0, -1], 0].tolist() == [39.1, 40.5] and "without their unit, 'mm'" in table.notes[0]


def test_mixed_units_and_names_like_quantities_stay_text(read):
    assert read("a,b\n1 mm,3\n2 cm,4\n3 mm,9\n").columns == ["b"]
    assert read("2h,24h\n1.5,3\n2.5,4\n3,9\n").columns == ["2h", "24h"]


@pytest.mark.parametrize("units", [["(mm)", "[g]"], ["mm", "g"], [None, "g/cm3"], ["°C", "%"]])
def test_a_workbook_with_a_cover_and_a_row_of_units_reads_as_its_csv_does(read, tmp_path, units):
    rows = [["length", "mass"], units, *RNG.random((20, 2)).tolist()]
    book = openpyxl.Workbook()
    for line in (["Read me"], ["Version", 2]):
        book.active.append(line)
    sheet = book.create_sheet("Birds")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read_table(str(tmp_path / "t.xlsx"))
    assert "'Birds'" in table.notes[0]
    for found in (table, read("\n".join(",".join(str(cell or "") for cell in row) for row in rows))):
        assert found.columns == ["length", "mass"] and len(found.used) == 20


def test_an_fcs_file_gives_markers_and_no_time(tmp_path):
    events = RNG.random((50, 3)).astype(np.float32)
    with open(tmp_path / "t.fcs", "wb") as file:
        flowio.create_fcs(file, events.ravel().tolist(), ["FSC-A", "Time", "FL1-A"], ["", "", "CD4"])
    table = read_table(str(tmp_path / "t.fcs"))
    assert table.columns == ["FSC-A", "CD4"] and "left out: Time" in table.notes[0]
    np.testing.assert_array_equal(table.values, events[:, [0, 2]])
    (tmp_path / "t.fcs").write_bytes((tmp_path / "t.fcs").read_bytes()[:300])
    with pytest.raises(ValueError, match="cannot be read as FCS"):
        read_table(str(tmp_path / "t.fcs"))


@pytest.mark.parametrize(
    ("middle", "options", "is_quick"),
    [
        ("007,1,2", {}, True),
        ("NA,,NA", {"groups": "who"}, True),
        ("x,oops,2", {}, False),
        ("# note", {}, False),
        ("x,inf,2", {}, False),
    ],
)
def test_the_quick_reader_gives_what_the_careful_one_does(read, monkeypatch, middle, options, is_quick):
    lines = [f"p{i % 3},{a:.4f},{b:.3f}" for i, (a, b) in enumerate(RNG.normal(size=(2000, 2)))]
    content = "\n".join(["A title", "who,a,b", *lines[:1001], middle, *lines[1001:], ""])
    careful, results, read_body = read(content, **options), [], readers.read_body
    monkeypatch.setattr(readers, "_BULK_FROM", 0)
    monkeypatch.setattr(readers, "_HEAD", 4096)
    monkeypatch.setattr(readers, "read_body", lambda *arguments: results.append(read_body(*arguments)) or results[0])
    quick = read(content, **options)
    assert (results[0] is not None) == is_quick and (quick.columns, quick.notes) == (careful.columns, careful.notes)
    for name in ("values", "used", "groups"):
        np.testing.assert_array_equal(getattr(quick, name), getattr(careful, name))
