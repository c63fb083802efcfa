"""Exact cumulants, control forces and path statistics, from grids and closed forms."""

import functools
import math
from itertools import accumulate

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import eig, expm
from scipy.sparse.linalg import eigs
from scipy.special import ndtr

from dpf_lightning import Gaussian, Generator, Observable, System

from .hopping import hopping_matrix


def exact_cumulants(solver, system, lam, t_end, delta=0.02):
    """The tilted mean and variance of O, by five-point differences of a reference solver."""
    a, b, c, d, e = (solver(system, lam + k * delta, t_end).value for k in range(-2, 3))
    return (e - a + 8 * (b - d)) / (12 * delta), (16 * (b + d) - a - e - 30 * c) / (12 * delta**2)


def grid_control(system, lam, axes):
    """Points (n, dim) and the steady control force there, for a constant scalar D.

    h is the leading eigenvector of f·(∇ - λg) + D(∇ - λg)² - λa, by central differences.
    """
    generator, observable, t = system.generator, system.observable, torch.tensor(0.0)
    x = torch.cartesian_prod(*map(torch.from_numpy, axes)).view(-1, len(axes))
    drift, noise = generator.drift(x, t).numpy(), generator.diffusion
    tilt = lam * observable.current(x, t).numpy() if observable.current else 0 * drift
    rate = -lam * observable.density(x, t).numpy() if observable.density else 0 * drift[:, 0]
    matrix, slopes = sparse.diags(rate), []
    for i, axis in enumerate(axes):
        size, step = len(axis), axis[1] - axis[0]
        up = sparse.eye(size, k=1) + bool(generator.periods[i]) * sparse.eye(size, k=1 - size)
        factors = [up if j == i else sparse.eye(len(other)) for j, other in enumerate(axes)]
        up = functools.reduce(sparse.kron, factors)
        slope, own = (up - up.T) / (2 * step), sparse.diags(tilt[:, i])
        bend = (up + up.T - 2 * sparse.eye(len(x))) / step**2
        matrix += sparse.diags(drift[:, i]) @ (slope - own)
        matrix += noise * (bend - slope @ own - own @ slope + own @ own)
        slopes.append(slope)
    h = eigs(matrix.tocsc(), 1, sigma=(matrix @ np.ones(len(x))).max())[1][:, 0].real
    pull = np.stack([slope @ h / h for slope in slopes], 1)
    return x, torch.from_numpy(drift + 2 * noise * (pull - tilt))


def simulated_mean(result, system, duration, dt, count=2000):
    """O per unit time under a steady control force, by Heun's steps, and its standard error."""
    generator, observable, t = system.generator, system.observable, torch.tensor(0.0)
    stream = torch.Generator().manual_seed(0)
    x, total = result.paths(count, seed=0, duration=dt)[1][:, 0], 0.0
    for _ in range(round(duration / dt)):
        kick = math.sqrt(2 * generator.diffusion * dt) * torch.randn(x.shape, generator=stream)
        first = dt * result.control(x)
        stride = (first + dt * result.control(x + first + kick)) / 2 + kick
        if observable.current:
            total = total + (observable.current(x + stride / 2, t) * stride).sum(-1)
        if observable.density:
            total = total + dt * observable.density(x + stride / 2, t)
        x = x + stride
    return float(total.mean()) / duration, float(total.std()) / duration / count**0.5


def area_under_ou(initial):
    """dx = -x dt + √2 dW, with O = ∫ x dt."""
    observable = Observable(density=lambda x, t: x[..., 0])
    return System(Generator(1, lambda x, t: -x, 1.0), observable, initial)


def ou_paths(times, lam, variance):
    """The tilted mean curve and covariance of that process, from a centred Gaussian start."""
    end, decay = times[-1], (-times).exp()
    covariance = (-(times - times[:, None]).abs()).exp() + (variance - 1) * decay * decay[:, None]
    with_area = 2 - decay - (times - end).exp() + (variance - 1) * decay * (1 - (-end).exp())
    return -lam * with_area, covariance


class TiltedWalk:
    """The tilted ensemble of a walk between cells, for one coordinate with a constant D.

    `right` and `left` hold p and h at `times`: those of the horizon, or of one cycle or unit.
    """

    def __init__(self, system, lam, t_end, low, high, cells=240, steps=40):
        self.system, self.lam, start = system, lam, system.initial
        edges = np.linspace(low, high, cells + 1)
        self.x, self.times = (edges[1:] + edges[:-1]) / 2, np.linspace(0, 1, steps + 1)
        self.times *= t_end or system.generator.cycle or 1.0
        dt = self.times[1]
        moves = [expm(dt * hopping_matrix(system, lam, edges, t)) for t in self.times[1:] - dt / 2]
        right, left = np.ones(cells), np.ones(cells)
        if t_end is None:
            values, lefts, rights = eig(np.linalg.multi_dot(moves[::-1]), left=True)
            left, right = (np.abs(part[:, values.real.argmax()]) for part in (lefts, rights))
        elif isinstance(start, Gaussian):
            right = np.diff(ndtr((edges - start.mean[0]) / (start.cov**0.5 or edges[1] - low)))
        self.right = list(accumulate(moves, lambda p, move: move @ p, initial=right))
        self.left = list(accumulate(moves[::-1], lambda h, move: h @ move, initial=left))[::-1]

    def final_mean(self, function):
        return function(self.x) @ self.right[-1] / self.right[-1].sum()

    def law(self, index):
        """The cells' shares of the tilted paths, at one of `times`."""
        return self.right[index] * self.left[index] / (self.right[index] @ self.left[index])

    def control(self, index):
        """Points (n, 1) that tilted paths visit, and the control force there."""
        generator, current = self.system.generator, self.system.observable.current
        x = torch.from_numpy(self.x[1:] + self.x[:-1])[:, None] / 2
        t, pull = (
            torch.tensor(self.times[index]),
            np.diff(np.log(self.left[index])) / np.diff(self.x),
        )
        pull = torch.from_numpy(pull)[:, None] - (self.lam * current(x, t) if current else 0)
        visited = self.law(index)[1:] > self.law(index).max() / 20
        return x[visited], (generator.drift(x, t) + 2 * generator.diffusion * pull)[visited]
