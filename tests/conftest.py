import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.mixtures import Shape, case
from spades_torch import SpadesMixture

ROOT = Path(__file__).parent.parent
os.environ["MPLBACKEND"] = "Agg"


def pytest_collection_finish():
    """The imported libraries stay to the end. Each full collection would spend half a second on walking them."""
    gc.freeze()


@pytest.fixture
def B():
    """Two components, at -3 and 3."""
    r = np.random.default_rng(0)
    return np.r_[r.normal(-3, 1, 300), r.normal(3, 1, 300)][:, None]


@pytest.fixture(scope="session")
def blobs():
    return case(Shape(3, 4, 1200, 6, "tilted"), 5)


@pytest.fixture(scope="session", params=["full", "tied", "diag", "spherical", "tied_spherical"])
def fitted(request, blobs):
    return SpadesMixture(4, covariance_type=request.param).fit(blobs.X)


@pytest.fixture
def python(tmp_path):
    """Run Python in an empty folder. Any processes that it starts meet on loopback."""

    def run(*arguments, check=True, **environment):
        environment = {**os.environ, "MASTER_ADDR": "127.0.0.1", "PYTHONPATH": str(ROOT), **environment}
        if sys.platform == "linux":
            environment["GLOO_SOCKET_IFNAME"] = "lo"
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, request):
    """Run `spades-torch` in this process, in an empty folder. Returns its status, output and errors.

    Rendering the pictures is most of a run's time, so only tests that are marked `pictures` go beyond drawing them.
    """
    from matplotlib.figure import Figure

    from spades_torch.app.cli import main
    from spades_torch.app.report import page

    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr(page, "as_url", lambda draw, size: draw(Figure().subplots()) and "data:,")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["spades-torch", *map(str, arguments)])
        try:
            main()
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
