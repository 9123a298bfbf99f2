"""The clusterers that people use on embeddings, on labelled tables: Leiden, and HDBSCAN after UMAP."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn.cluster import KMeans
from sklearn.neighbors import kneighbors_graph
from tqdm import tqdm

from . import messy
from .labelled import agreement, tables
from .peers import hdbscan
from .result import Result, panels, text

_NEIGHBOURS, _UMAP_COLUMNS = 15, 5


def _leiden(X: ndarray, resolution: float) -> ndarray:
    leidenalg, edges = import_module("leidenalg"), np.transpose(kneighbors_graph(X, _NEIGHBOURS).nonzero())
    graph = import_module("igraph").Graph(len(X), edges.tolist()).simplify()
    kind = leidenalg.RBConfigurationVertexPartition
    return np.array(leidenalg.find_partition(graph, kind, resolution_parameter=resolution, seed=0).membership)


def _umap(X: ndarray) -> ndarray:
    umap = import_module("umap").UMAP(_NEIGHBOURS, _UMAP_COLUMNS, min_dist=0.0, random_state=0)
    return hdbscan(np.ascontiguousarray(umap.fit_transform(X)))


_PEERS: dict[str, Callable[[ndarray], ndarray]] = {
    "leiden": partial(_leiden, resolution=1.0),
    "leiden_coarse": partial(_leiden, resolution=0.3),
    "umap_hdbscan": _umap,
}


def run(folder: str | None, peers: list[str], standardised: list[str]) -> Result:
    """k-means always runs, and is told the number of groups. Those in `standardised` have unlike units."""
    if peers and not all(map(find_spec, ("leidenalg", "umap", "fast_hdbscan"))):
        raise ImportError("These peers need the extra `benchmark`.")
    sets, rows = list(tables(folder)) or [("generated", messy.case("heavy", 5, 3, 300, 0))], []
    with warnings.catch_warnings(action="ignore"):
        for family, data in tqdm(sets, unit="set"):
            X = data.X / data.X.std(0).clip(1e-300) if {family, data.name} & {*standardised} else data.X
            methods = {name: _PEERS[name] for name in peers}
            methods["kmeans_told"] = KMeans(data.k, n_init=3, random_state=0).fit_predict
            scores = {name: agreement(data, method(X)) for name, method in methods.items()}
            rows.append({"family": family, "data": data.name, **scores})

    table = pd.DataFrame(rows)
    means = table.drop(columns="data").groupby("family").mean()
    means.loc["all"] = table[means.columns].mean()
    figure, (ax,) = panels(1, 7, 3.8)
    means.plot.bar(ax=ax, rot=0, xlabel="", ylabel="mean ARI")
    return Result(table, figure, text(means))
