"""Heun's scheme: its step, the limits on a stride, and noise that several step sizes share."""

from collections.abc import Callable, Iterator

from torch import Tensor

from ..model.diffusion import Diffusion
from ..runtime.sampling import randn_like, random_stream
from .motion import Motion

# The step sizes that can follow one noise, in units of the shortest.
STRIDES = (1, 2, 4)
# The drift moves a clone no further in a step than so many usual kicks and usual strides.
_MOST_KICKS, _MOST_STRIDES = 4.0, 8.0


def heun(
    motion: Motion,
    x: Tensor,
    drift: Tensor,
    kick: Tensor,
    dt: float | Tensor,
    bounded: Callable[[Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Euler's guess, and where the drift alone leads. Its strides are `bounded` at their points.

    The step is of weak order 2, or 1 with boundaries or D(x).
    """
    first = bounded(dt * drift, x)
    guess = (x + first).add_(kick)
    guess = obstacles.boundaries.fold(guess) if (obstacles := motion.obstacles) else guess
    return guess, first.add_(bounded(dt * motion.drift(guess), guess)).mul_(0.5).add_(x)


def usual_drift(drift: Tensor) -> Tensor:
    """The rms over some of the particles."""
    return drift[:: max(1, len(drift) // 64)].square().mean(0).sqrt()


def usual_stride_limit(diffusion: Diffusion, dt: float | Tensor, usual: Tensor) -> Tensor:
    """How far the drift may move a stray particle, which would overshoot where that is stiff."""
    return _MOST_KICKS * (2 * dt * diffusion.diagonal).sqrt() + _MOST_STRIDES * dt * usual


def increments(like: Tensor, seed: int, stride: int) -> Iterator[Tensor]:
    """Standard normal numbers for one step after another.

    They are drawn for the longest stride, and split by Brownian bridges for the shorter ones.
    """
    stream = random_stream(seed, "noise", stride, device=like.device)
    longer = increments(like, seed, 2 * stride) if stride < STRIDES[-1] else None
    while True:
        if longer is None:
            yield randn_like(like, stream)
        else:
            whole, bridge = next(longer).mul_(0.5**0.5), randn_like(like, stream)
            yield whole.add(bridge, alpha=0.5**0.5)
            yield whole.sub_(bridge, alpha=0.5**0.5)


def on_axes(noise: Tensor, axes: Tensor | None, x: Tensor) -> Tensor:
    """Noise for some coordinates, or without `axes` for all, in the shape of x."""
    if axes is None or len(axes) == x.shape[1]:
        return noise
    return x.new_zeros(x.shape).index_copy_(1, axes.to(x.device), noise)
