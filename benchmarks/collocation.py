"""Answers on one coordinate whose noise dies out at an end, from the backward equation.

Its solution is smooth there, whatever power the density has, so polynomials hold it and no
condition is imposed. This shares nothing with the package.
"""

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from scipy.linalg import expm

from dpf_lightning import Absorbing


def collocation_answer(system, lam, t_end, low, high):
    """ln Z or the SCGF, and its error, for a density and a Gaussian start. `low` is natural."""
    coarse, fine = (_with_degree(system, lam, t_end, low, high, degree) for degree in (60, 90))
    return float(fine), float(abs(fine - coarse)) + 1e-9


def _with_degree(system, lam, t_end, low, high, degree):
    generator, start = system.generator, system.initial
    nodes = -np.cos(np.linspace(0, np.pi, degree + 1))
    x = torch.from_numpy(low + (high - low) * (nodes[:, None] + 1) / 2)
    drift, noise, density = (
        function(x, torch.zeros(())).numpy().reshape(-1, 1)
        for function in (generator.drift, generator.diffusion, system.observable.density)
    )
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    slope = chebyshev.chebval(nodes, chebyshev.chebder(to_series)).T * 2 / (high - low)
    backward = drift * slope + noise * slope @ slope - lam * np.diagflat(density)
    # The values at all nodes, from those that the upper end's condition leaves free.
    filled = np.eye(degree + 1)
    if noise[-1, 0] > 1e-12:
        absorbs = isinstance(generator.walls[0][1], Absorbing)
        filled[-1] = 0 if absorbs else -slope[-1] / slope[-1, -1]
        filled = filled[:, :-1]
    backward = (backward @ filled)[: filled.shape[1]]
    if t_end is None:
        return np.linalg.eigvals(backward).real.max()
    points, weights = legendre.leggauss(400)
    offsets = low + (high - low) * (points + 1) / 2 - start.mean[0]
    weights = weights * np.exp(-(offsets**2) / (2 * start.cov))
    series = to_series @ filled @ expm(t_end * backward).sum(1)
    return np.log(weights @ chebyshev.chebval(points, series) / weights.sum())
