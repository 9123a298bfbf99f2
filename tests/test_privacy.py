"""Saved files give no rows away, unless `keep_rows` asks for them."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl

from spades_torch import SpadesMixture, load
from spades_torch.app import results
from spades_torch.lightning import SpadesDataModule, SpadesModule
from spades_torch.mixture.packed import unpack
from spades_torch.nn import GaussianMixture
from spades_torch.notices import RowsWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def groups(n, seed=0):
    return (np.random.default_rng(seed).normal(size=(n, 2)) + 9 * np.eye(3, 2)[np.arange(n) % 3]).round(2)


def arrays_in(value):
    if isinstance(value, dict):
        return [unpack(value)] if "base64" in value else [a for part in value.values() for a in arrays_in(part)]
    try:
        return [np.array(value, float)]
    except (TypeError, ValueError):
        return []


def embeddings(k, each, d):
    """Rows to fit, and fresh ones. Each group has a falling spectrum of its own."""
    r = np.random.default_rng(0)
    roots = np.linalg.qr(r.normal(size=(k, d, d)))[0] / np.arange(1, d + 1)[:, None] ** 0.7
    X = r.normal(size=(k, 1, d)) + r.normal(size=(k, 2 * each, d)) @ roots
    return X[:, :each].reshape(-1, d), X[:, each:].reshape(-1, d)


def error_from_spans(spans, means, labels, X):
    """The median error in half of a row's columns, if the other half place it in its component's span."""
    gaps, half, errors = X - means[labels], X.shape[1] // 2, []
    for gap, span in zip(gaps, (spans[k] for k in labels)):
        guess = np.linalg.lstsq(span[:, :half].T, gap[:half], rcond=1e-6)[0] @ span[:, half:]
        errors.append(np.linalg.norm(guess - gap[half:]))
    return np.median(errors)


def spans_of(form, places):
    """Each component's own directions; and for all alike, those of the shared matrix and of every component."""
    own = [form.shared.colour(form.own[place].directions) for place in places.reshape(-1, 1)]
    return own, [np.concatenate([*own, form.shared.spikes.directions * form.scale])] * len(own)


def test_the_file_of_an_updated_fit_does_not_grow_with_the_rows_or_hold_their_sums(tmp_path):
    X, fit = (
        (np.random.default_rng(0).normal(size=(1000, 20)) + 9 * (np.arange(1000)[:, None] % 2)).round(2),
        SpadesMixture(),
    )
    for batch in np.split(X, [500, 990]):
        fit.partial_fit(batch).save(tmp_path / "m.json")
    found = arrays_in(json.loads((tmp_path / "m.json").read_text()))
    vectors = np.concatenate([array.reshape(-1, 20) for array in found if array.shape[-1:] == (20,)])
    assert sum(array.size for array in found) < X.size / 15 and os.listdir(tmp_path) == ["m.json"]
    assert np.abs(vectors[:, None] - X).mean(2).min() > 0.25  # in widths
    # The sum of a few rows would have their two decimals.
    sums = 100 * np.arange(1, 10)[:, None, None] * vectors[np.abs(vectors).min(1) > 0.01]
    assert np.abs(sums - sums.round()).max(2).min() > 1e-3


@pytest.mark.parametrize(("k", "each", "d"), [(8, 20, 60), (1, 30, 100), (3, 15, 120)])
def test_half_of_a_row_does_not_give_the_other_half(k, each, d, tmp_path):
    X, fresh = embeddings(k, each, d)
    SpadesMixture(k, covariance_type="blended").fit(X).save(tmp_path / "m.json")
    fit = load(tmp_path / "m.json")
    mixture, labels = fit._model.mixture, fit.predict(X)
    true_spans = [X[labels == j] - fit.means_[j] for j in range(k)]
    assert error_from_spans(true_spans, fit.means_, labels, X) < 1e-4  # so the attack works where the span is whole
    for spans in spans_of(mixture.form, mixture.covariances):
        seen, unseen = (error_from_spans(spans, fit.means_, fit.predict(rows), rows) for rows in (X, fresh))
        assert seen > 0.1 * unseen


@pytest.mark.parametrize(("kind", "k"), [("full", 1), ("tied", 2)])
def test_nor_does_it_with_a_matrix_of_fewer_rows_than_columns(kind, k):
    X, fresh = embeddings(k, 12, 60)
    fit = SpadesMixture(k, covariance_type=kind).fit(X)
    covariance, errors = fit.covariances_[0], []
    for gaps in (rows - fit.means_[fit.predict(rows)] for rows in (X, fresh)):
        guesses = gaps[:, :30] @ np.linalg.solve(covariance[:30, :30], covariance[:30, 30:])
        errors.append(np.median(np.linalg.norm(guesses - gaps[:, 30:], axis=1)))
    lengths = np.linalg.svd(covariance[:30, 30:], compute_uv=False)
    assert errors[0] > 0.1 * errors[1] and (lengths > 1e-9 * lengths[0]).sum() <= len(X) / 2


def test_a_finished_checkpoint_and_a_module_hold_no_more_directions_than_the_file():
    X, module = embeddings(4, 20, 60)[0], SpadesModule(SpadesMixture(4, covariance_type="blended"))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    pl.Trainer(max_epochs=-1, **quiet).fit(module, SpadesDataModule(X))
    state = module.state_dict()["_extra_state"]["state"]
    assert 0 < state["mixture"]["own_ranks"].max() < 10 and "buckets" not in state
    assert GaussianMixture.from_fit(module.estimator).state_dict()["fixed.own_axes"].shape[1] < 10


def test_a_waiting_row_is_saved_with_noise_that_neither_a_seed_nor_many_files_remove(tmp_path):
    def saved(fit):
        fit.save(tmp_path / "m.json")
        return load(tmp_path / "m.json")._model.memory.waiting[-1]

    row = np.array([[50.25, np.nan], [50.25, -40.75]])
    one, other = (SpadesMixture().fit(groups(600)).partial_fit(row[:1]).partial_fit(row[1:]) for _ in range(2))
    first = saved(one)
    assert (first != row[1]).all() and (first != saved(other)).all() and np.abs(first - row[1]).max() < 7
    np.testing.assert_allclose(saved(one.partial_fit(np.zeros((1, 2)))), first, atol=0.05)
    np.testing.assert_array_equal(saved(load(tmp_path / "m.json").partial_fit(np.zeros((1, 2)))), saved(one))


def test_kept_rows_make_a_reload_change_nothing(tmp_path):
    path, fit = tmp_path / "m.json", SpadesMixture().partial_fit(groups(300))
    fit.save(path, keep_rows=True)
    assert set(map(tuple, np.load(tmp_path / "m.rows.npz")["rows"])) == set(map(tuple, groups(300)))
    np.testing.assert_array_equal(load(path).partial_fit(groups(300, 1)).means_, fit.partial_fit(groups(300, 1)).means_)
    fit.save(path)
    assert os.listdir(tmp_path) == ["m.json"]
    with pytest.raises(ValueError, match="Begin with partial_fit"):
        load(path).save(path, keep_rows=True)


def test_rows_that_do_not_match_are_passed_over(tmp_path):
    for name, seed in (("a", 0), ("b", 1)):
        SpadesMixture().partial_fit(groups(90, seed)).save(tmp_path / f"{name}.json", keep_rows=True)
    whole = (tmp_path / "a.rows.npz").read_bytes()
    for content, cause in ((whole, "belongs to another"), (whole[:900], "is damaged"), (b"", "is damaged")):
        (tmp_path / "b.rows.npz").write_bytes(content)
        with pytest.warns(RowsWarning, match=cause):
            assert load(tmp_path / "b.json")._kept is None


@pytest.fixture
def table(command):
    pd.DataFrame(groups(150), columns=["a", "b"]).assign(day=np.resize(["x", "y"], 150)).to_csv("t.csv", index=False)


def test_the_command_keeps_rows_only_where_it_was_told_to(command, table):
    update = "t.csv", "mixture=results/mixture.json", "update=true"
    assert "mixture.rows.npz" in command("t.csv", "keep_rows=true")[1]
    assert command(*update, "out=other")[0] == 0 and not Path("other/mixture.rows.npz").exists()
    assert command(*update)[0] == 0 and load("results/mixture.json")._kept.total == 300
    assert command(*update, "keep_rows=false")[0] == 0 and not Path("results/mixture.rows.npz").exists()
    assert "takes no trainer" in command("t.csv", "keep_rows=true", "trainer=cpu")[2]
    assert "labelling writes no mixture" in command(*update[:2], "keep_rows=true")[2]


@pytest.mark.parametrize("name", ["labels.csv", "composition.csv"])
def test_no_result_replaces_an_input(command, table, name):
    os.mkdir("in")
    os.symlink("in", "link")
    content = Path("t.csv").rename(f"in/{name}").read_bytes()
    status, _, error = command(f"in/{name}", "out=link")
    assert status == 2 and "which this run reads" in error and Path("in", name).read_bytes() == content


def test_neither_an_earlier_result_nor_a_draft_stays(command, table, monkeypatch):
    command("t.csv", "data.groups=day", "keep_rows=true")
    assert len(os.listdir("results")) == 5
    command("t.csv")
    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    assert sorted(path.name for path in before) == ["labels.csv", "mixture.json", "report.html"]
    monkeypatch.setattr(results, "render", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert command("t.csv", "model.n_components=2")[0] == 143
    assert {path: path.read_bytes() for path in Path("results").iterdir()} == before
