"""Fixed functions of the base coordinates, from which the bound's flow is built.

Points have shape (..., dim), angles first, and the results (..., dim, function).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

_LINE_REACH = 3.0
_SATURATION = 4.0


@dataclass(frozen=True)
class Bumps:
    """Positive functions that sum to one, with their integrals from zero and their slopes."""

    integrals: Tensor
    values: Tensor
    slopes: Tensor


def bumps(z: Tensor, angles: int, count: int) -> Bumps:
    parts = zip(
        _circle_bumps(z[..., :angles, None], count),
        _line_bumps(z[..., angles:, None], count),
        strict=True,
    )
    return Bumps(*(torch.cat(pair, -2) for pair in parts))


def _line_bumps(z: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Differences of neighbouring sigmoids."""
    spacing = 2 * _LINE_REACH / count
    centres = spacing * (torch.arange(1, count, device=z.device).to(z) - count / 2)
    width = 0.6 * spacing
    steps = ((z - centres) / width).sigmoid()
    ramps = width * (
        softplus((z - centres) / width, threshold=40) - softplus(-centres / width, threshold=40)
    )

    def differences(first: Tensor, rest: Tensor) -> Tensor:
        return -pad(torch.cat([first, rest], -1), (0, 1)).diff()

    return (
        differences(z, ramps),
        differences(torch.ones_like(z), steps),
        differences(0 * z, steps * (1 - steps) / width),
    )


def _circle_bumps(z: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Wrapped Gaussians, from their Fourier series, over a floor that keeps them positive."""
    orders = torch.arange(1, count, device=z.device).to(z)
    gains = 2 * 0.999 * (-0.5 * (0.7 * orders * 2 * math.pi / count) ** 2).exp() / count
    centres = 2 * math.pi / count * orders[:, None] * torch.arange(count, device=z.device).to(z)
    cos, sin = (orders * z).cos(), (orders * z).sin()

    def series(of_cos: Tensor, of_sin: Tensor, factor: Tensor) -> Tensor:
        return (of_cos * factor) @ centres.cos() + (of_sin * factor) @ centres.sin()

    return (
        z / count + series(sin, 1 - cos, gains / orders),
        1 / count + series(cos, sin, gains),
        series(-sin, cos, gains * orders),
    )


def contexts(z: Tensor, angles: int, count: int) -> tuple[Tensor, Tensor]:
    """One, then `count` bounded functions of each coordinate; and their slopes.

    On a line they are nearly z and z², then ripples of a rising frequency.
    """
    squashed = (z / _SATURATION).tanh()
    u, stretch = _SATURATION * squashed, 1 - squashed**2
    is_angle = torch.arange(z.shape[-1], device=z.device) < angles
    on_line = [(u, stretch), ((u * u - 1) / 2, u * stretch)]
    # The ripples crowd towards the centre, where a map between two peaks is steepest.
    level = (z / 1.5).tanh()
    for k in range(1, count - 1):
        phase, size = math.pi / 2 * k * (level + 1), k**-0.5
        on_line.append((size * phase.cos(), -size * math.pi / 3 * k * phase.sin() * (1 - level**2)))
    values, slopes = [torch.ones_like(z)], [0 * z]
    for k, (value, slope) in enumerate(on_line[:count]):
        order = k // 2 + 1
        phase = order * z - math.pi / 2 * (k % 2)
        values.append((phase.cos() / order).where(is_angle, value))
        slopes.append((-phase.sin()).where(is_angle, slope))
    return torch.stack(values, -1), torch.stack(slopes, -1)
