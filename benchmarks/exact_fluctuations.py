"""Exact cumulants, control forces and path statistics, from grids and closed forms."""

import functools
import math

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import eigs

from dpf_lightning import Generator, Observable, System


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
