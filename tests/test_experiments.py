from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from experiments import densities
from experiments.__main__ import run
from experiments.mixtures import SUITES, case

CONFIGS = Path(__file__).parent.parent / "experiments" / "conf"


@pytest.fixture(autouse=True)
def few_pixels_and_no_new_process(monkeypatch):
    monkeypatch.setattr("experiments.streaming.ProcessPoolExecutor", lambda workers, _: ThreadPoolExecutor(workers))
    save = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, path, dpi: figure.set_layout_engine("none") or save(figure, path, dpi=20)
    )


def tiny(name, out, *overrides):
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        run(name, hydra.compose("config", [f"experiment={name}", *overrides]).experiment, True, out)
    return pd.read_csv(out / f"{name}.csv")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", sorted(path.stem for path in (CONFIGS / "experiment").iterdir() if path.stem != "benchmark")
)
def test_each_experiment_writes_its_table_and_figure(name, tmp_path):
    numbers = tiny(name, tmp_path).drop(columns=["remark", "peak_mb", "rise_mb", "peak_mb_ratio"], errors="ignore")
    assert len(numbers) and np.isfinite(numbers.select_dtypes("number")).all(axis=None)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_benchmark_scores_every_method_on_generated_and_labelled_data(tmp_path):
    data = case(SUITES["tiny"][0], 1)
    pd.DataFrame(data.X, columns=["a", "b"]).assign(label=data.labels).to_csv(tmp_path / "mine.csv", index=False)
    table = tiny(
        "benchmark",
        tmp_path / "out",
        f"experiment.folder='{tmp_path}'",
        "experiment.hold_out=0.2",
        "experiment.threads=1",
    )
    assert set(table.suite) == {"tiny", "labelled"} and set(table.method) >= {"ours", "no_spades", "sweep", "bayesian"}
    assert table[table.method != "bayesian"].exact.all() and (table.ari > 0.5).all()
    assert table.groupby("suite").held_out.agg(np.ptp).max() < 0.3


def test_the_binned_kernel_estimate_is_scipys():
    X = np.random.default_rng(0).beta(2, 3, 500)
    np.testing.assert_allclose(
        densities._binned_kde(X)[::512], stats.gaussian_kde(X)(densities._MIDDLES[::512]), atol=1e-3
    )
