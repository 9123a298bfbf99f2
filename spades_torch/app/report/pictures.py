"""The report's own pictures: pairs of columns, and the cluster tree."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy import ndarray
from scipy.spatial.distance import cdist

from ...inference.composition import Composition
from ...plots import INK, colour_of, frame_the_bulk
from .profiles import Profiles

_PROBES = 200  # rows of a cluster, among which its number's place is sought
_NUMBERS_AN_INCH = 1.5  # for each square of a picture's width; more would hide the rows
_NUMBER_ROOM = 0.22  # in inches, for two digits
_MOST_LEAVES = 40  # that have room for their numbers
_PROBABILITIES = (0.01, 0.1, 0.5, 0.9, 0.99, 0.999)  # the marks of a tree's axis, which ends at the outer ones
_LONGEST_NAME = 40
MOST_BARS = 40
_WIDE_ENOUGH = 0.04  # the share that has room for its cluster's number
_HALO = [withStroke(linewidth=3, foreground="white")]


def as_url(draw: Callable[[Axes], Any], size: tuple[float, float]) -> str:
    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have each name in full
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def draw_numbered(ax: Axes, points: ndarray, labels: ndarray, sizes: ndarray | float) -> None:
    """Small clusters are drawn last, so that large ones do not hide them.

    Each has its number where it is thickest, among the places that the numbers of larger ones leave free.
    """
    seen = np.flatnonzero(np.isfinite(points).all(1))
    order = seen[np.argsort(-np.bincount(labels)[labels[seen]], kind="stable")]
    points, labels, sizes = points[order], labels[order], np.broadcast_to(sizes, len(labels))[order]
    ax.scatter(points[:, 0], points[:, 1], s=sizes, c=colour_of(labels), alpha=0.6, linewidths=0, rasterized=True)
    frame_the_bulk(ax, points, labels)
    figure: Any = ax.get_figure()
    inches = ax.transLimits.transform(points) * ax.get_position().size * figure.get_size_inches()
    free, clusters = np.ones(len(points), bool), dict.fromkeys(labels)
    style: Any = {"color": INK, "weight": "bold", "size": 10 if len(clusters) <= 20 else 8, "path_effects": _HALO}
    for cluster in clusters if len(clusters) <= _NUMBERS_AN_INCH * figure.get_figwidth() ** 2 else ():
        if len(own := np.flatnonzero(free & (labels == cluster))):
            own = own[:: -(-len(own) // _PROBES)]
            middle = own[_thickest(inches[own])]
            ax.annotate(str(cluster), points[middle], ha="center", va="bottom", **style)
            free &= np.abs(inches - inches[middle]).max(1) > _NUMBER_ROOM


def _thickest(points: ndarray) -> int:
    """The point that has a third of the others nearest. The median of a ring, or of several patches, lies outside."""
    return int(np.sort(cdist(points, points))[:, : len(points) // 3 + 1].sum(1).argmin())


def draw_pair(ax: Axes, profiles: Profiles, names: list[str], pair: tuple[int, int]) -> None:
    points = profiles.rows[:, pair]
    draw_numbered(ax, points, profiles.labels, np.clip(150 / np.sqrt(profiles.sizes), 2, 16))
    ax.set_xlabel(shortened(names[pair[0]]), parse_math=False)
    ax.set_ylabel(shortened(names[pair[1]]), parse_math=False)


def draw_composition(ax: Axes, found: Composition) -> None:
    """A bar for each group, whose grey end is unexplained. Of very many, those with the most unexplained are drawn."""
    names = np.array(["all rows"]) if found.groups is None else found.groups
    shares = np.c_[np.atleast_2d(found.shares), found.unexplained]
    shown = np.sort(np.argsort(-shares[:, -1], kind="stable")[:MOST_BARS])
    places, starts = np.arange(len(shown)), shares[shown].cumsum(1) - shares[shown]
    for part, (start, share) in enumerate(zip(starts.T, shares[shown].T)):
        known = part < shares.shape[1] - 1
        style = {"color": colour_of(part)} if known else {"color": "#d0d0d0", "hatch": "///"}
        ax.barh(places[share > 0], share[share > 0], 0.8, start[share > 0], edgecolor="white", linewidth=0.5, **style)
        for place in places[share > _WIDE_ENOUGH]:
            label = str(part) if known else "?"
            ax.text(
                start[place] + share[place] / 2,
                place,
                label,
                ha="center",
                va="center",
                color=INK,
                fontsize=9,
                path_effects=_HALO,
            )
    ax.set_yticks(places, [shortened(" ".join(name.split())) for name in names[shown]], parse_math=False)
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel="share of the rows")
    ax.xaxis.set_major_formatter("{x:.0%}")


def draw_tree(ax: Axes, tree: pd.DataFrame) -> None:
    """A dendrogram of `cluster_tree_`, with each join at the height of its probability."""
    leaves = {(cluster,): [cluster] for cluster in tree.left.iloc[-1] + tree.right.iloc[-1]}
    for left, right in zip(tree.left, tree.right):
        leaves[tuple(sorted(left + right))] = leaves.pop(left) + leaves.pop(right)
    (order,) = leaves.values()
    heights = tree.probability.clip(_PROBABILITIES[0], _PROBABILITIES[-1])
    foot = 0.7 * min(0.5, heights.min())
    tops: dict[tuple[int, ...], tuple[float, float]] = {(cluster,): (x, foot) for x, cluster in enumerate(order)}
    for left, right, height in zip(tree.left, tree.right, heights):
        (x0, y0), (x1, y1) = tops[left], tops[right]
        ax.plot([x0, x0, x1, x1], [y0, height, height, y1], color=INK, linewidth=1.2)
        tops[tuple(sorted(left + right))] = (x0 + x1) / 2, height
    few = len(order) <= _MOST_LEAVES
    ax.scatter(range(len(order)), [foot] * len(order), c=colour_of(np.array(order)), s=70 if few else 8, zorder=3)
    ax.axhline(0.5, color="#777777", linestyle=":", linewidth=1)
    ax.set_xticks(range(len(order) * few), list(map(str, order)) * few, fontsize=10 if len(order) < 20 else 6)
    ax.set(yscale="logit", xlabel="cluster", ylabel="probability that the sides differ")
    marks = [mark for mark in _PROBABILITIES if mark > foot]
    ax.set_yticks(marks, [f"{100 * mark:g}%" for mark in marks])
    ax.minorticks_off()
