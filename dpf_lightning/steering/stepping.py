"""The step of clones on a course: its noise, and the same step as a kernel."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..kernels.kernel import Kernel
from ..kernels.program import Untraceable
from ..model.diffusion import Diffusion
from ..particles.diffusing import Particles, heun
from ..particles.motion import Motion
from ..particles.plain import Cloning
from ..runtime.sampling import CPU, randn_like, random_stream
from .network import LearnedLeft

# The steps of all populations that measure, in those of the finest.
STRIDES = (1, 2, 4)
# The drift moves a clone no further in a step than so many usual kicks and usual strides.
_MOST_KICKS, _MOST_STRIDES = 4.0, 8.0
# A kernel must agree with torch at all but a few points, where rounding may tip a comparison.
_EXCUSED_POINTS = 2
logger = logging.getLogger(__name__)


class Clones(Particles):
    """A stray one would overshoot where the drift is stiff, and is held back.

    Noise is drawn for the longest stride, and split by Brownian bridges for the shorter ones. So
    each population draws one number for each step and noisy coordinate.
    """

    def __init__(
        self,
        motion: Cloning,
        x: Tensor,
        seed: int,
        log_weights: Tensor | None,
        stride: int,
        noisy: Tensor,
        compiled: "CompiledStep | None",
    ) -> None:
        self._compiled, self._noisy = compiled, noisy
        super().__init__(motion, x, seed, log_weights, stride)
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        super().reseed(seed)
        self._noises = self._bridged(seed, self.stride)

    def _bridged(self, seed: int, stride: int) -> Iterator[Tensor]:
        """Standard normal numbers of shape (noisy coordinates, n)."""
        stream = random_stream(seed, "noise", stride, device=self.x.device)
        longer = self._bridged(seed, 2 * stride) if stride < STRIDES[-1] else None
        like = self.x.new_empty(()).expand(len(self._noisy), len(self.x))
        while True:
            if longer is None:
                yield randn_like(like, stream)
            else:
                whole, bridge = next(longer).mul_(0.5**0.5), randn_like(like, stream)
                yield whole.add(bridge, alpha=0.5**0.5)
                yield whole.sub_(bridge, alpha=0.5**0.5)

    def evaluate(self, motion: Motion) -> None:
        # Sums round by the layout in memory, which a checkpoint does not keep.
        self.x = self.x.contiguous()
        self.motion, self.drift = motion, torch.zeros_like(self.x)
        if not self._compiled_step(motion, 0.0, self.drift[:, : len(self._noisy)]):
            super().evaluate(motion)

    def move(self, motion: Motion, dt: float | Tensor) -> None:
        noise = next(self._noises).T
        if not self._compiled_step(motion, dt, noise):
            self._move_by(_placed(noise, self._noisy, self.x), motion, dt)

    def _compiled_step(self, motion: Motion, dt: float | Tensor, noise: Tensor) -> bool:
        """False if torch must take it, which also deals with what is not finite."""
        if not (self._compiled and self._compiled.serves(motion)):
            return False
        x, drift, pair = self._compiled(self, motion, dt, noise)
        if is_finite := math.isfinite(pair.sum() + drift.sum() + x.sum()):
            self.x = x
            self._take(motion, drift, pair.T.double())
        return is_finite

    @property
    def usual_drift(self) -> Tensor:
        return self.drift[:: max(1, len(self.x) // 64)].square().mean(0).sqrt()

    def _stride_limit(self, diffusion: Diffusion, dt: float | Tensor) -> Tensor:
        return _limit(diffusion, dt, self.usual_drift)


def _placed(noise: Tensor, axes: Tensor, x: Tensor) -> Tensor:
    if len(axes) == x.shape[1]:
        return noise
    return x.new_zeros(x.shape).index_copy_(1, axes.to(x.device), noise)


def _limit(diffusion: Diffusion, dt: float | Tensor, usual: Tensor) -> Tensor:
    return _MOST_KICKS * (2 * dt * diffusion.diagonal).sqrt() + _MOST_STRIDES * dt * usual


class CompiledStep:
    """Heun's step to a motion like the `first`: at any time, and with any weights of its network.

    It is traced there, and compared with torch at the `second`, near the points x. If both have one
    time the protocol is still, and need not let torch follow it in time.
    """

    def __init__(self, first: Cloning, second: Cloning, x: Tensor, noisy: Tensor) -> None:
        self._example, self._noisy, self._is_still = first, noisy, first.t == second.t
        self._stream = stream = random_stream("kernel")
        x = first.domain.wrap(x + randn_like(x, stream) * (x.std(0) + 0.1) / 3)
        drift = first.drift_and_weight_rate(x, stream)[0].nan_to_num(0.0, 0.0, 0.0)
        own, usual = [x, drift, randn_like(x, stream)[:, noisy]], drift.abs().mean(0)
        dt = 0.01 / max(1.0, float((usual / x.std(0)).max()))
        self._kernel = Kernel(self._taken, own, self._shared(first.t, first, dt / 2, usual))
        shared = self._shared(first.t, second, dt, usual)
        found = self._kernel(own, shared, stream.clone_state())
        if not all(map(_agree, found, self._taken(*own, *shared))):
            raise Untraceable("it does not repeat what torch gives")

    @classmethod
    def of(cls, first: Cloning, second: Cloning, x: Tensor, noisy: Tensor) -> "CompiledStep | None":
        """None wherever that fails, since torch can always take the step."""
        if first.obstacles or x.device != CPU:
            return None
        try:
            return cls(first, second, x, noisy)
        except Exception as error:
            logger.debug("the clones' step is not compiled: %r", error)
            return None

    @property
    def seconds(self) -> float:
        return self._kernel.seconds

    def serves(self, motion: Any) -> bool:
        """Not a lead-in, nor a u that fades."""
        return motion.t >= 0 and (type(motion) is Cloning or isinstance(motion.left, LearnedLeft))

    def __call__(self, clones: Clones, motion: Any, dt: Any, noise: Tensor) -> list[Tensor]:
        """The new points, their drift, and their pair of weight rates (n, 2)."""
        before: Any = clones.motion
        shared = self._shared(before.t, motion, dt, clones.usual_drift)
        return self._kernel([clones.x, clones.drift, noise], shared, clones.stream)

    def _shared(self, before: float, motion: Any, dt: float, usual: Tensor) -> list[Tensor]:
        times = torch.tensor([before, motion.t, dt], dtype=torch.float64, device=usual.device)
        return [times, usual, *(motion.left.weights if hasattr(motion, "left") else ())]

    def _taken(
        self, x: Tensor, drift: Tensor, noise: Tensor, times: Any, usual: Tensor, *weights: Tensor
    ) -> list[Tensor]:
        motion: Any = self._example
        before, t = (motion.t, motion.t) if self._is_still else times[:2]
        motion = replace(motion, t=t, **({"left": motion.left.having(weights)} if weights else {}))
        diffusion, dt = motion.operator.dynamics.diffusion(x, before), times[2]
        kick = diffusion.root_times(_placed(noise, self._noisy, x)) * (2 * dt) ** 0.5
        limit = _limit(diffusion, dt, usual)
        x = (
            heun(motion, x, drift, kick, dt, lambda stride, _: stride.clamp(-limit, limit))[1]
            + kick
        )
        drift, pair = motion.drift_and_weight_rate(x, self._stream)
        return [x, drift, pair.T]


def _agree(found: Tensor, expected: Tensor) -> bool:
    expected = expected.to(found).nan_to_num(0.0, 0.0, 0.0)
    sizes, gaps = expected.abs().amax(1), (found.nan_to_num(0.0, 0.0, 0.0) - expected).abs().amax(1)
    slack = torch.finfo(found.dtype).eps ** (2 / 3) * (sizes + sizes.median())
    return int((gaps > slack).sum()) <= _EXCUSED_POINTS
