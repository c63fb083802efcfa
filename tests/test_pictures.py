"""What the pictures show, from a density and paths that are known."""

from pathlib import Path

import numpy as np
import pytest
import torch

from dpf_lightning.analysis.densities import density_figure
from dpf_lightning.analysis.figures import save_figure, titled
from dpf_lightning.analysis.path_figures import Bundle, paths_figure

from .helpers import randn

pytestmark = pytest.mark.draws


class Drifting:
    """A unit Gaussian whose first coordinate has the mean t."""

    def __init__(self, dim):
        self.direction = torch.eye(dim, dtype=torch.float64)[0]

    def sample(self, n, t, seed):
        return t * self.direction + randn(n, len(self.direction), seed=seed)

    def log_prob(self, x, t):
        return torch.distributions.Normal(t * self.direction, 1).log_prob(torch.tensor(x)).sum(-1)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_the_density_peaks_where_it_should(dim):
    figure = titled(density_figure(Drifting(dim), (None,) * dim, 0.0, 3.0), "drifting", -1, 3)
    if dim == 1:
        x, density = figure.axes[1].lines[-1].get_xydata().T
    elif dim == 2:
        mesh = figure.axes[1].collections[0]
        x, density = mesh.get_coordinates()[0, :, 0], mesh.get_array().max(0)
    else:
        x, density = np.array([(*bar.get_center(),) for bar in figure.axes[0].patches]).T
    assert x[density.argmax()] == pytest.approx(3, abs=0.3)
    save_figure(figure, Path("density"))
    assert figure.get_suptitle() == "drifting, λ = -1, up to t = 3"


def test_paths_are_drawn_in_the_coordinates_that_differ():
    times, x = np.linspace(0, 1, 9), randn(2, 200, 9, 6).numpy()
    x[0, ..., [1, 4]] += 3
    figure = paths_figure(*(Bundle(times, one, one[..., 0]) for one in x), lam=2.0)
    assert [panel.get_ylabel() for panel in figure.axes] == ["$x_{2}$", "$x_{5}$", "$O_t$"]
