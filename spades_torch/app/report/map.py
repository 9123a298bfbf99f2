"""A map of the rows, for clusters that no two columns can show."""

import numpy as np
import torch
from matplotlib.axes import Axes
from numpy import ndarray
from sklearn.manifold import TSNE

from ...data.arrays import to_numpy
from ...mixture.imputation import impute
from ...mixture.model import Model
from ...neighbours.metric import in_metric
from .pictures import draw_numbered
from .profiles import Profiles

_ROWS, _LEAST_OWN = 1200, 12  # in all, which take t-SNE a second or two, and of each cluster
_PERPLEXITY = 20.0
_STEPS = 350
_ANGLE = 0.8  # far rows repel as one within it; coarser and quicker than the default, and as good to the eye
_FARTHEST = 20.0  # in standard deviations


def draw_map(ax: Axes, profiles: Profiles, model: Model) -> None:
    """t-SNE of a sample. It is not told the clusters, so it can disagree with them."""
    chance = np.maximum(_ROWS * profiles.shares, _LEAST_OWN)[profiles.labels] / profiles.sizes
    drawn = np.random.default_rng(0).random(len(chance)) < chance
    draw_numbered(ax, _places(profiles.rows[drawn], model), profiles.labels[drawn], 12)
    ax.set_axis_off()


def _places(rows: ndarray, model: Model) -> ndarray:
    warped = model.warp.forward(impute(model, torch.from_numpy(rows), None))
    standard = ((warped - warped.mean(0)) / warped.std(0)).nan_to_num(0).clamp(-_FARTHEST, _FARTHEST)
    points = to_numpy(in_metric(standard, np.zeros(rows.shape[1])))
    perplexity = min(_PERPLEXITY, len(rows) / 4)
    return TSNE(perplexity=perplexity, max_iter=_STEPS, angle=_ANGLE, random_state=0).fit_transform(points)
