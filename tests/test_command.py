import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from spades_torch import GaussianDictionary, Spades, SpadesMixture, load
from spades_torch.plots import plot_fit, plot_path, plot_scores

FILE = "my data, é=1 (${new}).csv"


@pytest.fixture
def frame(B, tmp_path):
    frame = pd.DataFrame({"größe (m)": B[:, 0], "b, c": np.random.default_rng(1).normal(size=600), "who": "x"})
    frame.to_csv(tmp_path / FILE, index=False)
    return frame


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_example_says_what_it_recovered(command):
    status, out, _ = command()
    assert status == 0 and "Recovered 8 of the 8 true components" in out


def test_a_file_gives_three_results_and_nothing_else(command, frame, tmp_path):
    frame.loc[4, ["b, c", "größe (m)"]], frame.loc[7, "b, c"], frame.loc[9, "größe (m)"] = np.nan, np.nan, 1e7
    frame.to_csv(tmp_path / FILE, index=False)
    status, out, errors = command(FILE, "out=my results")
    assert (status, errors) == (0, "")
    assert all(part in out for part in ("2 components in 2 clusters", "who (text", "1 row of 600", "data row 10"))
    assert {path.name for path in tmp_path.rglob("*")} == {
        FILE,
        "my results",
        "labels.csv",
        "mixture.json",
        "report.html",
    }
    labels, fit = pd.read_csv(tmp_path / "my results/labels.csv"), load(tmp_path / "my results/mixture.json")
    rows = frame.drop(index=4, columns="who")
    assert len(labels) == 600 and labels.loc[4].isna().all()
    expected = [fit.predict(rows), fit.predict_cluster(rows), fit.predict_proba(rows).max(1), fit.score_samples(rows)]
    np.testing.assert_allclose(
        labels.drop(index=4)[["component", "cluster", "probability", "log_density"]].T, expected, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("override", "columns"),
    [
        ("data.columns=[größe (m)]", ["größe (m)"]),
        ("data.columns=['b, c','größe (m)']", ["b, c", "größe (m)"]),
        ('data.exclude=["b, c"]', ["größe (m)"]),
    ],
)
def test_columns_are_picked_by_any_name(command, frame, tmp_path, override, columns):
    assert command(FILE, override, "model.n_components=3")[0] == 0
    saved = json.loads((tmp_path / "results/mixture.json").read_text())
    assert saved["columns"] == columns and len(saved["weights"]) == 3


def test_a_column_of_weights(command, frame, tmp_path):
    frame.assign(w=np.repeat([1, 3], 300)).to_csv(tmp_path / "w.csv", index=False)
    command("w.csv", "data.weights=w")
    fit = load(tmp_path / "results/mixture.json")
    assert fit.n_features_in_ == 2 and fit.weights_[fit.means_[:, 0] < 0].sum() == pytest.approx(0.25, abs=0.01)


def test_a_saved_mixture_labels_a_new_file_by_column_name(command, frame, tmp_path):
    command(FILE)
    frame.assign(extra=np.pi).iloc[:50, ::-1].to_csv(tmp_path / "new.csv", sep=";", index=False)
    assert command("new.csv", "mixture=results/mixture.json", "out=new")[0] == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "new/labels.csv"), pd.read_csv(tmp_path / "results/labels.csv")[:50]
    )
    frame.iloc[:, :1].to_csv(tmp_path / "short.csv")
    assert "no column 'b, c'" in command("short.csv", "mixture=results/mixture.json")[2]


def test_sweeps_and_showing_the_config(command, frame, tmp_path):
    assert command(FILE, "--multirun", "model.n_components=1,3")[0] == 0
    assert [load(tmp_path / f"results/{job}/mixture.json").n_components_ for job in (0, 1)] == [1, 3]
    assert "criterion: icl" in command("--cfg", "job", FILE, "model.criterion=icl")[1]


@pytest.mark.parametrize("override", ["model=spades", "trainer=cpu"])
def test_other_groups_do_the_same_job(command, frame, override):
    assert "2 components in 2 clusters" in command(FILE, override)[1]


def test_two_processes_print_and_write_once(python, frame, tmp_path):
    frame.rename(columns={"größe (m)": "father's height"}).to_csv(tmp_path / FILE, index=False)
    done = python("-m", "spades_torch", FILE, "trainer=ddp", "data.columns=[father's height]")
    assert done.stdout.count("Found 2 components") == done.stdout.count("Wrote") == 1
    assert {path.name for path in tmp_path.iterdir()} == {FILE, "results"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "no file missing.csv"),
        ([FILE, "other.csv"], "one file"),
        ([FILE, "model.components=3"], "no such setting"),
        ([FILE, "model.n_components=many"], "whole number"),
        ([FILE, "model.n_components=1,2"], "multirun"),
        ([FILE, "model.n_components=[1"], "Cannot read the setting"),
        ([FILE, "model=nope"], "model/nope"),
        ([FILE, "data.columns=[who]"], "no numbers"),
        ([FILE, "data.skip_lines=some"], "data.skip_lines"),
        ([FILE, f"out={FILE}"], "is a file"),
        ([FILE, f"mixture={FILE}"], "not a saved mixture"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_earlier_results(command, frame, tmp_path, arguments, message):
    (tmp_path / "results").mkdir()
    (tmp_path / "results/labels.csv").write_text("old")
    status, _, errors = command(*arguments)
    assert status == 2 and errors.count("\n") == 1 and message in errors
    assert files(tmp_path / "results") == {"labels.csv": b"old"}


def test_a_failure_while_writing_changes_no_file(command, frame, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    command(FILE)
    before = files(tmp_path / "results")
    monkeypatch.setattr("spades_torch.mixture.storage.write", full_disk)
    assert command(FILE, "model.n_components=1")[0] == 2
    assert files(tmp_path / "results") == before


@pytest.mark.pictures
def test_the_report_stands_alone_and_names_stay_text(command, frame, tmp_path):
    frame.set_axis(["<script>alert(1)</script>", r"=SUM($\bad{$)", "<b>"], axis=1).to_csv(
        tmp_path / "odd.csv", index=False
    )
    assert command("odd.csv")[0] == 0
    page = (tmp_path / "results/report.html").read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert [link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', page)] == ["data:"] * 6
    assert "runner-up" in page and "=SUM" not in (tmp_path / "results/labels.csv").read_text()


def test_plots_draw_the_fit_on_the_given_axes(B, blobs):
    line, flat = SpadesMixture().fit(B), SpadesMixture().fit(blobs.X[:, :2])
    axes = Figure().subplots(6)
    x, y = plot_fit(line, B, axes[0]).lines[0].get_data()
    np.testing.assert_allclose(np.log(y), line.score_samples(x[:, None]))
    ring = plot_fit(flat, blobs.X[:, :2], axes[1]).lines[0].get_xydata() - flat.means_[0]
    np.testing.assert_allclose(np.einsum("ni,ij,nj->n", ring, np.linalg.inv(flat.covariances_[0]), ring), 4)
    assert len(plot_fit(SpadesMixture().fit(blobs.X), blobs.X, axes[2]).lines) == 4
    assert [2, 0] in [point for curve in plot_scores(line, axes[3]).lines[:-1] for point in curve.get_xydata().tolist()]
    assert 2 in plot_path(line, axes[4]).lines[0].get_ydata()
    assert len(plot_path(Spades(GaussianDictionary([-3.0, 3, 50])).fit(B), axes[5]).lines) == 2
