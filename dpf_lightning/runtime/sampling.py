"""Base points for the flows. Everything follows from a seed, never from global random state."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

CPU = torch.device("cpu")
# Past this many coordinates Sobol points are no quieter than random ones, and slow to scramble.
MAX_SOBOL_DIM = 256


def derive_seed(*keys: int | str) -> int:
    """One seed for each distinct sequence of keys."""
    entropy = [int.from_bytes(key.encode()) if isinstance(key, str) else key for key in keys]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])


def random_stream(*keys: int | str, device: torch.device = CPU) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*keys))


def randn_like(like: Tensor, stream: torch.Generator) -> Tensor:
    # Single precision is ample for noise, and several times faster to draw.
    noise = torch.randn(like.shape, generator=stream, dtype=torch.float32, device=stream.device)
    return noise.to(like)


def signs_like(like: Tensor, stream: torch.Generator) -> Tensor:
    bits = torch.randint(2, like.shape, generator=stream, dtype=torch.int8, device=stream.device)
    return 2 * bits.to(like) - 1


def normal_points(
    count: int, dim: int, seed: int, dtype: torch.dtype = torch.float64, quasi: bool = True
) -> Tensor:
    """Standard normal points of shape (count, dim), scrambled Sobol if `quasi`."""
    if not quasi or dim > MAX_SOBOL_DIM:
        z = torch.randn(count, dim, generator=random_stream(seed), dtype=dtype, device=CPU)
        # A flow may pick its walkers by the first coordinate, which is then kept even.
        return torch.cat([normal_points(count, 1, seed, dtype), z[:, 1:]], 1) if quasi else z
    with CPU:
        uniform = SobolEngine(dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(2.0**-31, 1 - 2.0**-31)).to(dtype)


def lattice_points(count: int, dim: int, seed: int) -> Tensor:
    """Normal points from a randomly shifted lattice, in one or two dimensions.

    For integrands that are periodic or vanish in the tails it converges faster than any power.
    """
    golden = round(count * (5**0.5 - 1) / 2)
    candidates = [k for k in range(max(1, golden - 40), golden + 40) if math.gcd(k, count) == 1]
    stride = min(candidates, key=lambda k: _largest_quotient(count, k))
    steps = torch.arange(count, device=CPU)[:, None] * torch.tensor([1, stride][:dim], device=CPU)
    shift = torch.rand(dim, generator=random_stream(seed), dtype=torch.float64, device=CPU)
    return torch.special.ndtri(((steps.double() / count + shift) % 1).clamp(1e-12, 1 - 1e-12))


def _largest_quotient(numerator: int, denominator: int) -> int:
    """The largest term of a continued fraction; a lattice is the more even, the smaller it is."""
    largest = 0
    while denominator:
        largest = max(largest, numerator // denominator)
        numerator, denominator = denominator, numerator % denominator
    return largest


def matched_points(count: int, dim: int, seed: int, modes: Tensor | None = None) -> Tensor:
    """Normal points whose odd moments vanish and whose covariance is exactly the identity.

    With orthonormal `modes` (dim, rank), only variances and the covariances with those
    directions are matched, which needs neither `count > 2 dim` nor a dim × dim matrix.
    """
    half = normal_points(count // 2, dim, seed)
    scale = len(half) ** 0.5
    if modes is None:
        left, _, right = torch.linalg.svd(half, full_matrices=False)
        half = scale * left @ right
    else:
        modes = modes.to(half)
        along = torch.linalg.qr(half @ modes).Q
        variance_across = 1 - modes.square().sum(1)
        half = half - along @ (along.T @ half)
        for _ in range(3):
            half = half * (variance_across / half.square().mean(0).clamp_min(1e-30)).abs().sqrt()
            half = half - half @ modes @ modes.T
        half = half + scale * along @ modes.T
    return torch.cat([half, -half])
