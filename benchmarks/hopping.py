"""Answers on one coordinate with walls, jumps or a cycle, from a walk between cells.

The walk shares nothing with the package. A hop's rate has the force's work in its exponent, and
the current's increment, so a wall's push counts in ∘dx as it should.
"""

from itertools import pairwise

import numpy as np
import torch
from scipy.linalg import expm
from scipy.special import ndtr

from dpf_lightning import Absorbing, Gaussian

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def hopping_answer(system, lam, t_end, cuts):
    """ln Z or the SCGF, and its error. `cuts` are the range's ends and every kink between.

    Three grids give two Richardson extrapolations, whose difference is the error.
    """
    density = (40 if system.generator.cycle else 100) / (cuts[-1] - cuts[0])
    counts = [max(2, round(density * (b - a))) for a, b in pairwise(cuts)]
    values = []
    for factor in (1, 2, 4):
        parts = zip(pairwise(cuts), counts, strict=True)
        edges = np.unique([x for ends, n in parts for x in np.linspace(*ends, factor * n + 1)])
        values.append(_on_grid(system, lam, t_end, edges, 60 * factor))
    coarse, middle, fine = values
    value = (4 * fine - middle) / 3
    return float(value), float(abs(value - (4 * middle - coarse) / 3)) + 1e-8


def _integrals(function, left, right, t):
    if function is None:
        return 0 * left
    x = (left + right)[:, None] / 2 + (right - left)[:, None] / 2 * _NODES
    values = function(torch.from_numpy(x.reshape(-1, 1)), torch.tensor(t, dtype=torch.float64))
    return values.numpy().reshape(x.shape) @ _WEIGHTS * (right - left) / 2


def hopping_matrix(system, lam, edges, t):
    generator, observable, noise = system.generator, system.observable, system.generator.diffusion
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    halves = [(edges[:-1], centres), (centres, edges[1:])]
    work = [_integrals(generator.drift, *half, t) / (2 * noise) for half in halves]
    tilt = [lam * _integrals(observable.current, *half, t) for half in halves]
    matrix = np.diag(-lam * _integrals(observable.density, edges[:-1], edges[1:], t) / widths)
    left = np.arange(len(widths) - (generator.periods[0] is None))
    right = (left + 1) % len(widths)
    conductance = 2 * noise / (widths[left] + widths[right])
    for source, target, sign in ((left, right, 1), (right, left, -1)):
        rate = conductance / widths[source] * np.exp(sign * (work[1][left] + work[0][right]))
        matrix[target, source] += rate * np.exp(-sign * (tilt[1][left] + tilt[0][right]))
        matrix[source, source] -= rate
    for end, cell, side, sign in zip(generator.walls[0], (0, -1), (0, 1), (-1, 1), strict=True):
        if isinstance(end, Absorbing):
            matrix[cell, cell] -= 2 * noise / widths[cell] ** 2 * np.exp(sign * work[side][cell])
    return matrix


def _on_grid(system, lam, t_end, edges, steps):
    cycle, start = system.generator.cycle, system.initial
    if cycle is None and t_end is None:
        return np.linalg.eigvals(hopping_matrix(system, lam, edges, 0.0)).real.max()
    duration, steps = t_end or cycle, steps if cycle else 1
    propagator = np.eye(len(edges) - 1)
    for t in duration * (np.arange(steps) + 0.5) / steps:
        propagator = expm(duration / steps * hopping_matrix(system, lam, edges, t)) @ propagator
    if t_end is None:
        return np.log(np.linalg.eigvals(propagator).real.max()) / cycle
    masses = np.diff(edges)
    if isinstance(start, Gaussian) and start.cov:
        masses = np.diff(ndtr((edges - start.mean[0]) / start.cov**0.5))
    elif isinstance(start, Gaussian):
        return np.log(np.interp(start.mean[0], (edges[1:] + edges[:-1]) / 2, propagator.sum(0)))
    return np.log(propagator.sum(0) @ masses / masses.sum())
