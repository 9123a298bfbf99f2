import ast
import re
import runpy
import tomllib
from pathlib import Path

import hydra
import pytest
import pytorch_lightning as pl

from spades_torch import GaussianDictionary, Spades, SpadesMixture

ROOT = Path(__file__).parent.parent
LAYERS = ["notices", "extras", "compiled", "data", "dictionaries", "solvers", "tuning", "theory", "em", "columns"]
LAYERS += [
    "evidence",
    "neighbours",
    "search",
    "blending",
    "clusters",
    "mixture",
    "fitting",
    "classes",
    "inference",
    "updating",
    "export",
]
LAYERS += ["neural", "estimators", "nn", "plots", "lightning", "tables", "app"]
SOURCE = {path.relative_to(ROOT / "spades_torch"): path for path in (ROOT / "spades_torch").rglob("*.py")}

IMPORTS = """
import logging, os, sys, warnings
import numpy, torch

def settings():
    ours = torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()
    return ours, numpy.geterr(), numpy.random.get_state()[1].tolist(), list(logging.root.handlers), logging.root.level

before, environment, filters = settings(), dict(os.environ), list(warnings.filters)
import spades_torch
assert (dict(os.environ), warnings.filters) == (environment, filters) and "pandas" not in sys.modules
from spades_torch import *
assert SpadesMixture().fit(numpy.random.default_rng(0).normal(size=(50, 1))).n_components_ == 1
assert settings() == before
import spades_torch.lightning
assert not {"pytorch_lightning", "lightning", "hydra", "matplotlib"} & set(sys.modules)
"""


def test_importing_and_fitting_load_little_and_change_no_setting(python):
    assert python("-c", IMPORTS).stderr == ""


def test_kernels_run_where_no_cache_can_be_written(python):
    script = "import spades_torch as s; print(s.GaussianDictionary([0.0]).gram().item() ** -2 / 4)"
    done = python("-c", script, NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator", NUMBA_CACHE_DIR="")
    assert float(done.stdout) == pytest.approx(3.14159265)


def test_another_projects_hydra_app_uses_our_configs_as_the_manual_shows(tmp_path, monkeypatch, capsys):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/recipes.md").read_text(encoding="utf-8"), re.S))
    (tmp_path / "config.yaml").write_text(blocks["yaml"])
    (tmp_path / "app.py").write_text(blocks["python"])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "sys.argv", ["app.py", "model.criterion=icl", "hydra/job_logging=none", "hydra/hydra_logging=none"]
    )
    runpy.run_path(str(tmp_path / "app.py"), run_name="__main__")
    assert "found 3 icl" in capsys.readouterr().out


def test_the_groups_instantiate_with_the_classes_own_defaults():
    def build(group, option, **given):
        with hydra.initialize_config_module("spades_torch.conf", version_base="1.3"):
            return hydra.utils.instantiate(hydra.compose("config", [f"{group}={option}"])[group], **given)

    dictionary = GaussianDictionary([0.0])
    assert build("model", "mixture").get_params() == SpadesMixture().get_params()
    assert build("model", "spades", dictionary=dictionary)._tuning() == Spades(dictionary)._tuning()
    assert build("trainer", "gpu", _partial_=True).keywords["accelerator"] == "cuda"
    assert isinstance(build("trainer", "ddp").strategy, pl.strategies.DDPStrategy)


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "spades_torch").rglob("__init__.py")}
    assert set(listed) == found | {"spades_torch.conf"}


def nodes(name):
    return ast.walk(ast.parse(SOURCE[name].read_text(encoding="utf-8")))


def imported_layers(node, depth):
    if isinstance(node, ast.Import):
        return [alias.name.split(".")[1] for alias in node.names if alias.name.startswith("spades_torch.")]
    if isinstance(node, ast.ImportFrom) and node.level == depth:
        return [node.module.split(".")[0]] if node.module else [a.name for a in node.names if a.name != "__version__"]
    assert not (isinstance(node, ast.ImportFrom) and (node.module or "").startswith("spades_torch"))
    return []


def test_every_import_runs_down_the_layers_also_inside_functions():
    for name in SOURCE:
        if (layer := name.parts[0].removesuffix(".py")) not in ("__init__", "__main__"):
            used = {found for node in nodes(name) for found in imported_layers(node, len(name.parts))}
            assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), name


def test_no_folder_has_more_than_twelve_files():
    for folder in {path.parent for path in SOURCE.values()}:
        assert sum(path.is_file() for path in folder.iterdir()) <= 12, folder


def test_the_command_the_plots_and_the_modules_use_no_private_attribute_of_another_object():
    for name in SOURCE:
        for node in nodes(name) if name.parts[0] in ("app", "plots", "plots.py", "nn.py") else ():
            if isinstance(node, ast.Attribute) and re.fullmatch(r"_(?!_|fields|asdict|replace).*", node.attr):
                assert ast.unparse(node.value) in ("self", "super()"), (name, node.attr)
