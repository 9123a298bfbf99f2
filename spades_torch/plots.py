"""The pictures of the report. Each function draws on a matplotlib `ax`, or a new one, and returns it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from .columns.bends import Circle
from .columns.warp import NO_WARP
from .data.arrays import as_rows, on_array, to_numpy
from .data.frames import column_names
from .estimators.mixture import SpadesMixture, model_of
from .estimators.spades import Spades
from .mixture.imputation import impute

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_fit", "plot_path", "plot_scores"]

_MOST_POINTS = 20_000
_FEW = 12  # components, which all get an ellipse and a number
INK = "#222222"
_COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7B61C9", "#8C8C00", "#8C564B", "#E7298A",
    "#17BECF", "#1B2F78", "#7FD13B", "#A50F15", "#F2D40C", "#1A5E20", "#FF9896", "#6A0A6E", "#7F7F7F", "#C5A3FF",
    "#5FD9B0", "#C49C6B", "#222222",
)  # fmt: skip
_FENCE = 4.0  # in interquartile ranges beyond a cluster's quartiles: six widths of a Gaussian
_SLIGHT = 0.05  # of an average cluster's rows; a smaller one is shown if it is near, and sets no scale
_NEAR = 0.5  # of the range that the others set


def colour_of(clusters: Any) -> Any:
    """Red, green and blue from 0 to 1, (..., 3). Matplotlib would parse a colour's name again for every dot."""
    palette = np.array([list(bytes.fromhex(colour[1:])) for colour in _COLOURS]) / 255
    return palette[np.asarray(clusters) % len(_COLOURS)]


def frame_the_bulk(ax: "Axes", points: ndarray, clusters: ndarray) -> None:
    """Set the limits so that stray rows among the points, (n, 2), do not set the scale, and count those."""
    seen = np.isfinite(points).all(1)
    if not seen.any():
        return
    points, (numbers, sizes) = points[seen], np.unique(clusters[seen], return_counts=True)
    large = numbers[sizes >= _SLIGHT * sizes.mean()]
    lower, upper = np.stack([np.quantile(points[clusters[seen] == c], [0.25, 0.75], axis=0) for c in large], 1)
    low = np.maximum((lower - _FENCE * (upper - lower)).min(0), points.min(0))
    high = np.minimum((upper + _FENCE * (upper - lower)).max(0), points.max(0))
    inside = ((np.abs(points - (low + high) / 2) <= (0.5 + _NEAR) * (high - low)) | (low == high)).all(1)
    for (first, last), limits in zip(np.quantile(points[inside], [0, 1], axis=0).T, ("xlim", "ylim")):
        if first < last:
            ax.set(**{limits: (first - 0.06 * (last - first), last + 0.06 * (last - first))})
    if strays := int((~inside).sum()):
        ax.set_title(f"{strays:,} far {'row' if strays == 1 else 'rows'} not shown", loc="right", fontsize=8)


def plot_fit(fit: SpadesMixture, X: Any, ax: "Axes | None" = None, *, sample_weight: Any = None) -> "Axes":
    """The data with the fitted density (one column) or with ellipses at two widths (two, or a projection of more).

    Outliers are left out, and at most 20,000 rows are drawn.
    """
    ax, step = _axes(ax), max(1, -(-len(X) // _MOST_POINTS))
    chosen = np.sort(np.random.default_rng(0).choice(len(X), _MOST_POINTS, replace=False)) if step > 1 else slice(None)
    names = list(
        getattr(fit, "feature_names_in_", column_names(X) or [f"column {j}" for j in range(fit.n_features_in_)])
    )
    rows = as_rows(getattr(X, "iloc", X)[chosen], dim=fit.n_features_in_, gaps=True)
    near = ~to_numpy(model_of(fit).is_outlier(rows))
    if fit.n_features_in_ <= 2:  # a row with a gap has no place here; a projection takes its expected one
        near &= ~to_numpy(rows.isnan().any(1)) | (fit.n_features_in_ == 2 and bool(rows.isnan().any(1).all()))
    near |= not near.any()
    points = to_numpy(impute(model_of(fit), rows, None))[near]
    if fit.n_features_in_ == 1:
        _density(ax, fit, points[:, 0], None if sample_weight is None else np.asarray(sample_weight)[chosen][near])
        labels = [names[0], "density"]
    else:
        labels = _ellipses(ax, fit, points, to_numpy(model_of(fit).cluster_labels(rows))[near]) or names
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    return ax


def _density(ax: "Axes", fit: SpadesMixture, values: ndarray, weights: ndarray | None) -> None:
    means, widths, distinct = fit.means_[:, 0], np.sqrt(fit.covariances_[:, 0, 0]), np.unique(values)
    bins: Any = int(np.clip(2 * np.sqrt(len(values)), 10, 120))
    step = np.diff(distinct).min(initial=np.inf)
    if len(distinct) > 1 and np.ptp(distinct) < 4 * bins * step:  # rounded values: whole steps in each bin
        width = step * np.ceil(np.ptp(distinct) / step / bins)
        bins = np.arange(distinct[0] - step / 2, distinct[-1] + width, width)
    heights = ax.hist(values, bins, weights=weights, density=True, color="#d9d9d9")[0]
    around = means[:, None] + widths[:, None] * np.linspace(-3.5, 3.5, 71)
    warp = model_of(fit).warp
    around = on_array(warp.inverse, around.reshape(-1, 1))[:, 0]
    x = np.sort(np.r_[np.linspace(distinct[0], distinct[-1], 400), around.clip(*distinct[[0, -1]]) if warp else around])
    gaps, slopes = on_array(warp.forward, x[:, None]) - means, on_array(warp.log_jacobian, x[:, None]).reshape(-1, 1)
    parts = fit.weights_ / widths / np.sqrt(2 * np.pi) * np.exp(slopes - 0.5 * (gaps / widths) ** 2)
    for part, cluster in zip(parts.T, fit.clusters_):
        ax.fill_between(x, part, color=colour_of(cluster), alpha=0.35, linewidth=0)
    ax.plot(x, parts.sum(1), color=INK, linewidth=1.5)
    ax.set_ylim(0, 1.08 * np.clip(parts.sum(1).max(), np.max(heights), 2 * np.max(heights)))


def _ellipses(ax: "Axes", fit: SpadesMixture, points: ndarray, clusters: ndarray) -> list[str] | None:
    """Draws the picture, and returns the axes' labels if they are not the columns."""
    mixture, view, labels = model_of(fit).mixture, np.eye(2), None
    warp = model_of(fit).warp
    if mixture.dim > 2:  # a projection is drawn on the warped scale, and two columns in their own units
        points, warp = on_array(warp.forward, points), NO_WARP
        view, labels = mixture.telling_directions(2), ["projection 1", "projection 2"]
    colours = colour_of(clusters)
    size = float(np.clip(25_000 / len(points), 2, 18))
    ax.scatter(points @ view[:, 0], points @ view[:, 1], s=size, c=colours, alpha=0.65, linewidths=0, rasterized=True)
    angles, means = np.linspace(0, 2 * np.pi, 100), mixture.means @ view
    flat = mixture.form.seen_along(mixture.covariances, view)
    roots = np.linalg.cholesky(flat * (1 + 1e-9 * np.eye(2)))
    shown = _apart(means, roots, mixture.weights) if len(mixture) > _FEW else range(len(mixture))
    for k, mean in zip(shown, means[shown]):
        ring = roots[k] @ np.stack([np.cos(angles), np.sin(angles)])
        ring, mean = on_array(warp.inverse, mean + 2 * ring.T), on_array(warp.inverse, mean)
        if any(isinstance(bend, Circle) for bend in warp.bends.values()):  # no line across a circle's ends
            ring[1:][(np.abs(np.diff(ring, axis=0)) > np.ptp(ring, axis=0) / 2).any(1)] = np.nan
        ax.plot(*ring.T, color=INK, linewidth=0.9 if len(shown) <= _FEW else 0.5)
        if len(mixture) <= _FEW:
            ax.text(mean[0], mean[1], str(k), ha="center", va="center", color=INK, size=9, weight="bold", clip_on=True)
    if len(shown) < len(mixture):
        ax.text(0.01, 0.01, f"{len(shown)} of {len(mixture)} ellipses are drawn", size=8, transform=ax.transAxes)
    frame_the_bulk(ax, points @ view, clusters)
    return labels


def _apart(means: ndarray, roots: ndarray, weights: ndarray) -> list[int]:
    """The heaviest components, such that no ellipse holds the middle of another."""
    inside = np.linalg.norm(np.linalg.solve(roots, (means - means[:, None]).transpose(0, 2, 1)), axis=1) < 2
    shown: list[int] = []
    for k in np.argsort(-weights):
        if not (inside[k, shown] | inside[shown, k]).any():
            shown.append(k)
    return shown


def plot_scores(fit: SpadesMixture, ax: "Axes | None" = None) -> "Axes":
    """How much worse than the choice each scored K and structure is. The axis is logarithmic above 10."""
    ax, table = _axes(ax), fit.candidates_
    if table.empty:
        raise ValueError("This mixture was not found by a search, so it has no scores.")
    best = table.score.min()
    for colour, (name, part) in zip(_COLOURS, table.sort_values("n_components").groupby("covariance_type")):
        ax.plot(part.n_components, part.score - best, "o-", color=colour, markersize=4, linewidth=1, label=name)
    ax.axhspan(0, 10, color="#ececec", zorder=0, label="close to the best")
    ax.axvline(fit.n_components_, color=INK, linestyle=":", linewidth=1)
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(-1, max(15, 1.5 * (table.score.max() - best)))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="components, K", ylabel=f"{fit.criterion.upper()} above the best")
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_path(fit: SpadesMixture | Spades, ax: "Axes | None" = None, *, max_size: int = 30) -> "Axes":
    """For a mixture, how many candidates SPADES keeps as its penalty falls. For `Spades`, each atom's weight."""
    ax = _axes(ax)
    if isinstance(fit, Spades):
        path = fit.path(max_size)
        shown = path.penalties > 0
        ax.plot(to_numpy(path.penalties[shown]), to_numpy(path.weights[shown][:, path.weights.any(0)]), linewidth=1)
        ax.set(xlabel="penalty ω", ylabel="weight")
    elif not model_of(fit).path:
        raise ValueError("This mixture was not found by a search, so it has no path.")
    else:
        levels, *sizes = np.array(model_of(fit).path).T
        for size, colour, label in zip(sizes, _COLOURS, ("penalty follows each atom's noise", "equal penalties")):
            ax.plot(levels, size, "o-", color=colour, markersize=4, linewidth=1, label=label)
        ax.axhline(fit.n_components_, color=INK, linestyle=":", linewidth=1, label="chosen K")
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        ax.set(xlabel="penalty, as a share of the least that keeps nothing", ylabel="candidates kept", ylim=(0, None))
        ax.legend(frameon=False, fontsize="small")
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots()[1]
    return ax
