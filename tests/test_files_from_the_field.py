"""FCS files as instruments write them, typed tables, and the contract between the two readers of text."""

import gzip
from decimal import Decimal

import flowio
import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spades_torch import SpadesMixture
from spades_torch.tables import readers
from spades_torch.tables.table import read_table

EVENTS = np.random.default_rng(0).integers(1, 1000, (50, 3)).astype(float)


@pytest.fixture
def fcs(tmp_path):
    def write(data=None, slip=0, after=b"", **keywords):
        data = EVENTS.astype("<f4").tobytes() if data is None else data
        words = {"BYTEORD": "1,2,3,4", "DATATYPE": "F", "MODE": "L", "NEXTDATA": 0, "PAR": 3, "TOT": 50}
        for j in (1, 2, 3):
            words |= {f"P{j}N": f"FL{j}", f"P{j}B": keywords.get("bits", 32), f"P{j}E": "0,0", f"P{j}R": 1024}
        text = ("/" + "".join(f"${key}/{value}/" for key, value in (words | keywords).items())).encode()
        offsets = 58, 57 + len(text), 58 + len(text), 57 + len(text) + len(data) + slip, 0, 0
        (path := tmp_path / "a.fcs").write_bytes(
            (b"FCS2.0    " if "P1E" in keywords else b"FCS3.1    ") + b"%8d" * 6 % offsets + text + data + after
        )
        return path

    return write


def whole(size, order):
    return b"".join(int(value).to_bytes(size, order) for value in EVENTS.ravel())


MIXED = b"".join(np.float32(a).tobytes() + np.uint32(b).tobytes() + np.float32(c).tobytes() for a, b, c in EVENTS)
TRAITS = {
    "an end too far": {"slip": 1},
    "an end too far, before more": {"slip": 1, "after": b"00000000"},
    "24 bits": {"data": whole(3, "little"), "DATATYPE": "I", "bits": 24},
    "24 bits, big-endian": {"data": whole(3, "big"), "DATATYPE": "I", "bits": 24, "BYTEORD": "4,3,2,1"},
    "doubles": {"data": EVENTS.astype(">f8").tobytes(), "DATATYPE": "D", "bits": 64, "BYTEORD": "4,3,2,1"},
    "a time step of words": {"TIMESTEP": "n//a"},
    "a stale exponent": {"P2E": "4,1"},
    "a type for each channel": {"data": MIXED, "P2DATATYPE": "I"},
    "an empty value": {"P1S": "", "P2S": "FL2"},
}


@pytest.mark.parametrize("trait", TRAITS)
def test_fcs_traits_leave_the_events_alone(fcs, trait):
    table = read_table(fcs(**TRAITS[trait]))
    assert table.columns == ["FL1", "FL2", "FL3"] and np.array_equal(table.values, EVENTS)


def test_logarithmic_integers_and_gains_are_flowios(fcs):
    path = fcs(whole(2, "little"), DATATYPE="I", bits=16, P1E="4,1", P2E="3,0", P3G=2.5, P3R=512, BYTEORD="1,2")
    np.testing.assert_allclose(read_table(path).values, flowio.FlowData(str(path)).as_array())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"TOT": 60}, "60 events"),
        ({"TOT": 40}, "40 events"),
        ({"BYTEORD": "3,4,1,2"}, "byte order"),
        ({"PAR": "x"}, "PAR"),
    ],
)
def test_fcs_that_cannot_be_trusted_is_refused(fcs, keywords, message):
    with pytest.raises(ValueError, match=message):
        read_table(fcs(**keywords))


def test_clocks_markers_and_further_data_sets_get_notes(fcs):
    table = read_table(fcs(P1N="TIME_MSW", P3N="HDR-T", NEXTDATA=9999))
    assert table.columns == ["FL2"] and "several data sets" in table.notes[0] and "TIME_MSW, HDR-T" in table.notes[1]
    table = read_table(fcs(P1S="CD3", P3S="CD3"), columns=["FL3", "CD3"])
    assert np.array_equal(table.values, EVENTS[:, [2, 0]]) and "FL1, FL3 share the marker CD3" in table.notes[0]


def test_compensation_undoes_the_spill(fcs):
    spilt = EVENTS.copy()
    spilt[:, [2, 0]] = EVENTS[:, [2, 0]] @ [[1, 0.25], [0.5, 1]]
    path = fcs(spilt.astype("<f4").tobytes(), SPILLOVER="2,FL3,FL1,1,0.25,0.5,1")
    assert "data.compensate=true" in read_table(path).notes[0]
    np.testing.assert_allclose(read_table(path, compensate=True).values, EVENTS)
    with pytest.raises(ValueError, match="no spillover"):
        read_table(fcs(), compensate=True)


def test_a_supplemental_segment_is_merged(fcs):
    more, places = b"/$P2G/4/$P2S/CD4/$SPILLOVER/2,FL1,FL2,1,0,0,1/", {"BEGINSTEXT": "0000", "ENDSTEXT": "0000"}
    size = fcs(**places).stat().st_size
    table = read_table(fcs(after=more, BEGINSTEXT=f"{size:04}", ENDSTEXT=f"{size + len(more) - 1:04}"))
    assert table.columns == ["FL1", "CD4", "FL3"] and "data.compensate=true" in table.notes[0]
    np.testing.assert_array_equal(table.values, EVENTS / [1, 4, 1])


@pytest.mark.parametrize("fits_too", [False, True])
def test_the_exact_span_counts_where_the_header_is_a_few_bytes_off(fcs, fits_too):
    size = fcs(BEGINDATA="0000", ENDDATA="0000").stat().st_size
    path = fcs(BEGINDATA=f"{size - 600:04}", ENDDATA=f"{size - 1:04}")
    raw = path.read_bytes()
    path.write_bytes(raw[:26] + b"%8d%8d" % (size - 604, size - 1 - 4 * fits_too) + raw[42:])
    if fits_too:
        with pytest.raises(ValueError, match="disagree"):
            read_table(path)
    else:
        np.testing.assert_array_equal(read_table(path).values, EVENTS)


def test_indices_and_classes_are_left_out_and_an_old_matrix_is_noted(fcs):
    table = read_table(fcs(P1TYPE="Index", P3TYPE="Classification", COMP="2,1,0.1,0.1,1"))
    assert table.columns == ["FL2"] and "FL1, FL3" in table.notes[0] and "$COMP" in table.notes[1]


def test_parquet_periods_are_dates_and_decimals_are_stored_numbers(tmp_path):
    frame = pd.DataFrame({"month": pd.period_range("2020-01", periods=3, freq="M"), "x": [0.5, 1.5, 2.5]})
    frame.assign(dose=[*map(Decimal, ["4.549", "1.200", "3.001"])]).to_parquet(path := tmp_path / "a.parquet")
    table = read_table(path, decimal="comma")
    assert table.columns == ["x", "dose"] and "month (dates)" in table.notes[0]
    np.testing.assert_allclose(table.values[:, 1], [4.549, 1.2, 3.001])


def test_a_visible_sheet_comes_before_a_hidden_one(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rows in [(book.active, 30), (book.create_sheet("shown"), 4)]:
        for row in [["x", "y"], *EVENTS[:rows, :2] + 0.5]:
            sheet.append(list(row))
    book.worksheets[0].sheet_state, book.active = "hidden", 1
    book.save(path := tmp_path / "a.xlsx")
    assert len(read_table(path).values) == 4


def test_an_arrow_table_is_fitted_as_its_frame_is():
    a, b = np.random.default_rng(0).normal(size=(2, 200))
    frame = pd.DataFrame({"a": a, "b": pd.Categorical(np.where(a > 1, np.nan, b))}, index=7 * np.arange(200) % 31)
    found, expected = SpadesMixture(1).fit(pa.Table.from_pandas(frame)), SpadesMixture(1).fit(frame.astype(float))
    assert found.feature_names_in_.tolist() == ["a", "b"]
    np.testing.assert_allclose(found.means_, expected.means_)


CELLS = ['"big', '5" disk', '"a, b"', "TRUE", "0.000000000000000000053", "", "NA", "inf", "1,2", " 7 ", "1e3", '""']
LINES = ["  # note", "\f", "\u00a0\u00a0", "", "1", "a,b,c,d,e,f,g", "```", "\r"]


@pytest.mark.parametrize("seed", range(24))
def test_the_bulk_and_the_careful_reader_agree(seed, tmp_path, monkeypatch):
    r = np.random.default_rng(seed)
    delimiter, end = str(r.choice([",", ",", "\t", " "])), str(r.choice(["\n", "\r\n"]))
    rows = [[f"{r.normal():.5f}", f"{r.normal():.5f}", "word", "NA"] for _ in range(600)]
    for _ in range(seed % 3):
        rows[r.choice([200, r.integers(150, 500)])][r.integers(4)] = str(r.choice(CELLS))
    lines = [delimiter.join(row) for row in [list("abcd"), *rows]]
    if seed % 4 == 3:
        lines.insert(201, str(r.choice(LINES)))
    (path := tmp_path / "t.csv").write_bytes((end.join(lines) + end).encode())

    def outcome():
        try:
            table = read_table(path)
        except ValueError as error:
            return str(error)
        return table.columns, np.nan_to_num(table.values, nan=-9).tolist(), table.used.tolist()

    careful, taken, bulk = outcome(), [], readers._bulk
    monkeypatch.setattr(readers, "_BULK_FROM", 0)
    monkeypatch.setattr(readers, "_HEAD", 2048)
    monkeypatch.setattr(readers, "_bulk", lambda *arguments: taken.append(bulk(*arguments)) or taken[-1])
    assert outcome() == careful
    assert seed % 3 or seed % 4 == 3 or taken[0]  # a clean file does take the quick way


def test_parquet_keeps_nulls_long_names_and_its_index_apart(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1.5, 2.5]}).assign(kind=pd.Categorical([1.5, None, 2.5]))
    pd.concat([frame, frame]).to_parquet(path := tmp_path / "a.parquet")
    table = read_table(path)
    assert table.columns == ["x", "kind"] and np.isnan(table.values[1::3, 1]).all()
    columns = {
        "x": [0.5, 1.5, 2.5],
        "who": [9007199254740993, 9007199254740992, None],
        "site": pa.array(["a", None, "b"]).dictionary_encode(),
        "at": pa.array([1, 2, 3], pa.time64("ns")),
    }
    pq.write_table(pa.table(columns), path)
    assert read_table(path, groups="who").groups.tolist() == ["9007199254740993", "9007199254740992", "(none)"]
    table = read_table(path, groups="site", exclude="who")
    assert table.groups.tolist() == ["a", "(none)", "b"] and table.notes == ["Columns left out: at (dates)."]


def test_stored_numbers_say_nothing_of_the_decimal_mark(tmp_path):
    book = openpyxl.Workbook()
    for row in [["x", "y", "dose"], *([1.234 + i, f"8,1{i * i:02}", 0.1] for i in range(6))]:
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=r"data\.decimal"):
        read_table(path)
    table = read_table(path, decimal="comma", groups="dose")
    assert table.values[0].tolist() == [1.234, 8.1] and set(table.groups) == {"0.1"}


def test_damaged_files_get_one_clear_line(tmp_path):
    packed = gzip.compress(b"1,2\n" * 500)
    for spoilt in (packed[:20], packed[:12] + b"\xff" * 9 + packed[21:]):
        (tmp_path / "a.gz").write_bytes(spoilt)
        with pytest.raises(ValueError, match="damaged gzip"):
            read_table(tmp_path / "a.gz")
    np.save(tmp_path / "a.npy", np.zeros(5, [("x", float), ("v", float, 3)]))
    with pytest.raises(ValueError, match="'v' holds several values"):
        read_table(tmp_path / "a.npy")


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    "frame",
    [
        pa.RecordBatch.from_pydict,
        pa.table,
        polars.DataFrame,
        lambda c: pd.DataFrame({np.str_(k): v for k, v in c.items()}),
    ],
)
def test_every_kind_of_frame_is_held_to_its_names(frame):
    a, b = np.random.default_rng(0).lognormal(size=(2, 200))
    fit, gappy = SpadesMixture(1, warp="log").fit(frame({"a": a, "b": b})), frame({"a": a, "b": b * np.nan})
    assert type(fit.impute(gappy)) is type(gappy) and np.isfinite(np.asarray(fit.impute(gappy)["b"])).all()
    for scorer in (fit, fit.to_sklearn().fit(frame({"a": a, "b": b}))):
        with pytest.raises(ValueError, match="order"):
            scorer.score(frame({"b": b, "a": a}))
    with pytest.raises((ValueError, TypeError), match=r"dates|not numbers"):
        SpadesMixture().fit(frame({"a": a, "day": np.arange(200).astype("datetime64[D]")}))
