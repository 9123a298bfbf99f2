"""The command's groups, bootstrap, warps and paths."""

import csv

import numpy as np
import pandas as pd
import pytest

from spades_torch import load

NAMES = ["=1+1", "007", "<b>$x$</b>", "NA"]


@pytest.fixture
def frame(B, tmp_path):
    frame = pd.DataFrame({"a": B[:, 0], "who": np.repeat(NAMES, 150)})
    frame.to_csv(tmp_path / "data.csv", index=False)
    return frame


@pytest.mark.pictures
def test_groups_get_a_composition_and_their_names_stay_text(command, frame, tmp_path):
    status, out, _ = command("data.csv", "data.groups=who", "bootstrap=5")
    with open(tmp_path / "results/composition.csv", encoding="utf-8") as file:
        shares = {row["group"]: round(float(row["cluster_0"]), 1) for row in csv.DictReader(file)}
    assert status == 0 and shares == {"'=1+1": 1, "007": 1, "<b>$x$</b>": 0, "NA": 0}
    page = (tmp_path / "results/report.html").read_text(encoding="utf-8")
    assert "<b>$x" not in page and "&lt;b&gt;$x" in page and "shares in each sample" in page
    for text in (out, page):
        assert "the number of clusters was 2 in 100%" in text and "stability" in text and "absent" in text


def test_a_saved_mixture_says_how_much_of_a_file_is_new(command, frame, tmp_path):
    command("data.csv", "model.n_clusters=2")
    frame.assign(a=np.where(frame.who == "NA", frame.a + 20, frame.a)).to_csv(tmp_path / "new.csv", index=False)
    same, new = (command(name, "mixture=results/mixture.json", "out=new")[1] for name in ("data.csv", "new.csv"))
    assert "Composition" in same and "Warning" not in same and "Warning: much is unexplained. 25.0%" in new


def test_a_skewed_column_gets_the_hint_and_then_its_warp(command, tmp_path):
    rng = np.random.default_rng(0)
    pd.DataFrame({"debt": rng.lognormal(size=2000), "age": rng.normal(size=2000)}).to_csv(
        tmp_path / "d.csv", index=False
    )
    assert "skewed in column 'debt'. With model.warp=auto" in command("d.csv")[1]
    for warp in ("auto", "{debt:[0,null]}"):
        out = command("d.csv", f"model.warp={warp}")[1]
        assert (
            "1 component" in out
            and "log(debt)" in out
            and load(tmp_path / "results/mixture.json").warp_ == {"debt": "log"}
        )


def test_all_rows_of_a_table_with_gaps_are_labelled(command, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 15)) + 4 * (np.arange(400)[:, None] % 2)
    X[rng.random(X.shape) < 0.15] = np.nan
    pd.DataFrame(X).add_prefix("c").to_csv(tmp_path / "d.csv", index=False)
    for override, rows in (("trainer=cpu", 400), ("data.missing=drop", (~np.isnan(X)).all(1).sum())):
        assert f"2 clusters in {rows} rows" in command("d.csv", override)[1]
        assert pd.read_csv(tmp_path / "results/labels.csv").cluster.count() == rows


def test_paths_count_from_where_the_command_was_typed(command, frame, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "data.csv").rename(tmp_path / "~x.csv")
    assert command("~x.csv", "-m", "out=~/res", "hydra.job.chdir=true", "model.n_components=1")[0] == 0
    assert command("~x.csv", "hydra.job.chdir=true", "hydra.run.dir=home", "out=here")[0] == 0
    assert {path.name for path in tmp_path.iterdir()} == {"~x.csv", "home", "here"}
    assert (tmp_path / "home/res/0/labels.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["resume=data.csv"], "needs a trainer"),
        (["resume=data.csv", "trainer=cpu"], "not a checkpoint"),
        (["out=null"], "must name a folder"),
        (["out=null", "-m"], "must name a folder"),
        (["bootstrap=-1"], "bootstrap must be"),
        (["model.warp=log"], "in column 'a', outside the bounds"),
    ],
)
def test_mistakes_get_one_line(command, frame, tmp_path, arguments, message):
    status, _, errors = command("data.csv", *arguments)
    assert status == 2 and message in errors and errors.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]
