import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spades_torch import SpadesMixture, load


def test_rounding_in_a_covariance_of_zero_is_no_damage(tmp_path):
    covariance = [[[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]]
    SpadesMixture.from_components([1], [[0, 0, 0]], covariance).save(path := tmp_path / "m.json")
    saved = json.loads(path.read_text())
    saved["covariances"][0][0][1] = 1e-18
    path.write_text(json.dumps(saved))
    np.testing.assert_allclose(load(path).covariances_, covariance, atol=1e-15)


def test_the_round_trip_is_exact(fitted, blobs, tmp_path):
    fitted.save(tmp_path / "m.json")
    loaded = load(tmp_path / "m.json")
    for name in ("weights_", "means_", "covariances_", "clusters_", "covariance_type_", "n_clusters_"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fitted, name))
    np.testing.assert_array_equal(loaded.score_samples(blobs.X), fitted.score_samples(blobs.X))
    pd.testing.assert_frame_equal(loaded.candidates_, fitted.candidates_)
    assert loaded.get_params() == fitted.get_params()


def test_a_pickle_is_exact_too(fitted, blobs):
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fitted)).score_samples(blobs.X), fitted.score_samples(blobs.X)
    )


def test_a_file_of_format_1_opens_whole(tmp_path):
    """The file is kept as its release wrote it. Never regenerate it."""
    path = Path(__file__).parent / "saved" / "mixture-format-1.json"
    fit = load(path)
    assert (fit.n_components_, fit.n_clusters_, list(fit.feature_names_in_)) == (4, 2, ["größe", "y"])
    assert fit.predict_cluster(pd.DataFrame({"größe": [0, 20], "y": [0, 0]})).tolist() == [0, 1]
    fit.save(tmp_path / "again.json")
    old, new = json.loads(path.read_text()), json.loads((tmp_path / "again.json").read_text())
    for key in ("outlines", "parameters"):
        assert old.pop(key).items() <= new[key].items()
    assert old.items() <= (new | {"format": 1}).items()
    assert fit.with_clusters(3).n_clusters_ == 3 and len(fit.cluster_tree_) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 5}, "newer"),
        ({"format": None}, "format"),
        ({"weights": [0.9, 0.9]}, "sum to 1"),
        ({"weights": "__import__('os')"}, "not an array of numbers"),
        ({"means": [[1.0], [float("nan")]]}, "NaN"),
        ({"covariances": [[[1.0]]]}, "shape"),
        ({"covariances": [[[-1.0]], [[-1.0]]]}, "positive definite"),
        ({"covariance_type": "odd"}, "unknown"),
        ({"clusters": [0, 5]}, "disagree"),
        ({"columns": ["a", "b"]}, "columns"),
        ({"parameters": {"_target_": "os.system"}}, "parameters"),
        ({"outlines": {}}, "missing"),
        ({"tails": {"scales": [1, 4], "shares": [0, 0]}}, "'tails' has bad layers"),
    ],
)
def test_damage_is_named(B, tmp_path, change, message):
    path = tmp_path / "m.json"
    SpadesMixture().fit(B).save(path)
    text = path.read_text()
    path.write_text(json.dumps(json.loads(text) | change))
    with pytest.raises(ValueError, match=message):
        load(path)
    path.write_text(text[:200])
    with pytest.raises(ValueError, match="not valid JSON"):
        load(path)


def test_a_failed_save_leaves_the_old_file(B, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space")

    (tmp_path / "m.json").write_text("old")
    fit = SpadesMixture().fit(B)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fit.save(tmp_path / "m.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
