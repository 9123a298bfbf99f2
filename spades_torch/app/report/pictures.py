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
from matplotlib.ticker import LogLocator

from ...inference.composition import Composition
from ...plots import INK, colour_of
from .profiles import Profiles

_MOST_NUMBERED = 40  # clusters; more numbers would hide the rows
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


def draw_pair(ax: Axes, profiles: Profiles, names: list[str], pair: tuple[int, int]) -> None:
    """Small clusters are drawn last and with larger dots, so that large ones do not hide them."""
    order = np.argsort(-profiles.counts[profiles.labels], kind="stable")
    x, y = profiles.rows[order][:, pair].T
    size = np.clip(150 / np.sqrt(np.bincount(profiles.labels)[profiles.labels[order]]), 2, 16)
    ax.scatter(x, y, s=size, c=colour_of(profiles.labels[order]), alpha=0.6, linewidths=0, rasterized=True)
    for cluster, (across, up) in enumerate(profiles.means[:, pair] if len(profiles.means) <= _MOST_NUMBERED else ()):
        if np.isfinite(across + up):
            ax.text(
                across, up, str(cluster), ha="center", va="center", color=INK, fontweight="bold", path_effects=_HALO
            )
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
    """A dendrogram of `cluster_tree_`, with each join at the height of its clarity."""
    leaves = {(cluster,): [cluster] for cluster in range(len(tree) + 1)}
    for left, right in zip(tree.left, tree.right):
        leaves[tuple(sorted(left + right))] = leaves.pop(left) + leaves.pop(right)
    (order,) = leaves.values()
    foot = min(0.7, 0.7 * max(tree.clarity.min(), 1e-3))
    tops: dict[tuple[int, ...], tuple[float, float]] = {(cluster,): (x, foot) for x, cluster in enumerate(order)}
    for left, right, clarity in zip(tree.left, tree.right, tree.clarity.clip(lower=1e-3)):
        (x0, y0), (x1, y1) = tops[left], tops[right]
        ax.plot([x0, x0, x1, x1], [y0, clarity, clarity, y1], color=INK, linewidth=1.2)
        tops[tuple(sorted(left + right))] = (x0 + x1) / 2, clarity
    few = len(order) <= _MOST_NUMBERED
    ax.scatter(range(len(order)), [foot] * len(order), c=colour_of(np.array(order)), s=70 if few else 8, zorder=3)
    ax.axhline(1, color="#777777", linestyle=":", linewidth=1)
    ax.set_xticks(range(len(order) * few), list(map(str, order)) * few, fontsize=10 if len(order) < 20 else 6)
    ax.set(yscale="log", xlabel="cluster", ylabel="clarity of the split")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
