"""Answers on a line by finite volumes, which share nothing with the package and resolve steps."""

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal, expm


def finite_volume_answer(system, lam, t_end, low=-6.0, high=9.0):
    """ln Z or the SCGF, and its error, for a constant protocol and a Gaussian start.

    Hops between cells obey detailed balance, so that Z(0) = 1 to rounding. Three grids give two
    Richardson extrapolations, whose difference is the error.
    """
    generator, start = system.generator, system.initial

    def values(function, x):
        return (
            function(torch.from_numpy(x.reshape(-1, 1)), torch.zeros(())).numpy().reshape(x.shape)
        )

    def on_grid(cells):
        edges, width = np.linspace(low, high, cells + 1, retstep=True)
        inside = edges[:-1, None] + width * (np.arange(1024) + 0.5) / 1024
        reward = -lam * values(system.observable.density, inside).mean(1)
        slopes = values(generator.drift, edges[1:-1]) * width / (2 * generator.diffusion)
        hop = generator.diffusion / width**2
        up, down = hop * np.exp(slopes.clip(-8, 8)), hop * np.exp(-slopes.clip(-8, 8))
        diagonal = reward - np.r_[up, 0] - np.r_[0, down]
        if t_end is None:
            last = (cells - 1, cells - 1)
            return eigh_tridiagonal(diagonal, np.sqrt(up * down), True, "i", last)[0]
        density = np.exp(-((inside.mean(1) - start.mean[0]) ** 2) / (2 * start.cov))
        matrix = np.diag(diagonal) + np.diag(up, 1) + np.diag(down, -1)
        # Far hops underflow, and such numbers would slow the products a hundredfold.
        torch.set_flush_denormal(True)
        propagator = expm(t_end * matrix)
        torch.set_flush_denormal(False)
        return np.log(density @ propagator.sum(1) / density.sum())

    first = 2000 if t_end is None else 250
    coarse, middle, fine = (on_grid(first * factor) for factor in (1, 2, 4))
    value = (4 * fine - middle) / 3
    return float(value), float(abs(value - (4 * middle - coarse) / 3)) + 1e-9
