"""Crowded pictures stay legible."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from spades_torch import SpadesMixture
from spades_torch.app.report.pictures import draw_numbered
from spades_torch.plots import plot_fit


def test_the_numbers_of_clusters_that_lie_on_each_other_do_not_collide():
    ax, points = Figure(figsize=(5, 4)).subplots(), np.random.default_rng(0).normal(size=(3000, 2))
    draw_numbered(ax, points, np.arange(3000) % 25, 4)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 25 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_of_many_ellipses_those_that_lie_apart_are_drawn():
    grid = np.array(list(itertools.product(range(10), repeat=2)), float)
    for step, counts in [(6, [100]), (0.5, range(4, 16))]:
        fit = SpadesMixture.from_components(np.ones(100), step * grid, np.ones(100))
        assert len(plot_fit(fit, fit.sample(500)[0], Figure().subplots()).lines) in counts
