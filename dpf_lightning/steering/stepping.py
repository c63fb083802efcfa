"""The step of clones on a course: its noise, and the same step as a kernel."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor

from ..errors import shown_place
from ..kernels.kernel import Kernel
from ..kernels.noise import Noise
from ..kernels.program import Untraceable
from ..model.diffusion import Diffusion
from ..particles.diffusing import Particles, heun
from ..particles.motion import Motion
from ..particles.plain import Cloning
from ..runtime.sampling import CPU, derive_seed, randn_like, random_stream
from .network import LearnedLeft

# The steps of all populations that measure, in those of the finest.
STRIDES = (1, 2, 4)
# The drift moves a clone no further in a step than so many usual kicks and usual strides.
_MOST_KICKS, _MOST_STRIDES = 4.0, 8.0
# Nominal seconds: of a call, and the most between two comparisons with torch. At first a kernel is
# compared whenever its work has grown by this share.
_CALL_SECONDS, _TRUSTED_SECONDS, _TRUSTED_SHARE = 1e-4, 0.2, 0.5
# A comparison takes so many clones of each kind: extreme ones, and usual ones.
_COMPARED = 32


class Clones(Particles):
    """A stray one would overshoot where the drift is stiff, and is held back.

    Noise is drawn for the longest stride, and split by Brownian bridges for the shorter ones. So
    each population draws one number for each step and noisy coordinate. `kernels` gives the
    compiled step at a time of the protocol, if there is one.
    """

    def __init__(
        self,
        motion: Cloning,
        x: Tensor,
        seed: int,
        log_weights: Tensor | None,
        stride: int,
        noisy: Tensor,
        kernels: "Callable[[float], CompiledStep | None]",
    ) -> None:
        self._kernels, self._noisy, self._next = kernels, noisy, Noise(0)
        super().__init__(motion, x, seed, log_weights, stride)
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        super().reseed(seed)
        self._noises = self._bridged(seed, self.stride)
        self._next = Noise(derive_seed(seed, "noise"), 0, STRIDES[::-1].index(self.stride))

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

    def _taken_noise(self, steps: int) -> Noise:
        own, self._next = self._next, replace(self._next, first=self._next.first + steps)
        return own

    def evaluate(self, motion: Motion) -> None:
        # Sums round by the layout in memory, which a checkpoint does not keep.
        self.x = self.x.contiguous()
        self.motion, self.drift = motion, torch.zeros_like(self.x)
        if self._compiled_steps(motion, [cast(Cloning, motion).t], None, 0.0) is None:
            super().evaluate(motion)

    def move(self, motion: Motion, dt: float | Tensor) -> None:
        """By torch, which also deals with what is not finite. The noise is a kernel's all along."""
        if (compiled := self._kernels(0.0)) is None:
            noise = next(self._noises).T
        else:
            noise = compiled.kernel.noise(len(self.x), self._taken_noise(1))
        self._move_by(_placed(noise, self._noisy, self.x), motion, dt)

    def leap(
        self,
        last: Cloning,
        times: Sequence[float],
        left: LearnedLeft | None,
        dt: float,
        shares: Sequence[float],
    ) -> bool:
        """Steps to these times, whose weight rates count for their `shares` of dt.

        `left` has the weights of all of them. False if torch must take the steps.
        """
        if (pairs := self._compiled_steps(last, times, left, dt)) is None:
            return False
        self._taken_noise(len(times))
        if len(pairs):
            durations = dt * pairs.new_tensor(shares[:-1])
            # As in `weigh`, a noisy rate must not inflate the weight.
            gain = durations @ (pairs[..., 0] + pairs[..., 1]) / 2
            gain -= durations**2 @ (pairs[..., 0] - pairs[..., 1]).square_() / 8
            self.log_weights = self.log_weights + gain.view(self.shape)
        self.weigh(dt * shares[-1])
        return True

    def _compiled_steps(
        self, last: Any, times: Sequence[float], left: LearnedLeft | None, dt: float
    ) -> Tensor | None:
        """If they are taken, the pairs of weight rates before the last: (steps - 1, n, 2)."""
        if not ((compiled := self._kernels(last.t)) and compiled.serves(last)):
            return None
        x, drift, pairs = compiled(self, times, left or getattr(last, "left", None), dt, self._next)
        if not math.isfinite(pairs.sum()) or compiled.fault:
            return None
        self.x = x
        self._take(last, drift, pairs[-1].T.double())
        return pairs[:-1]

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
    time the protocol is still, and need not let torch follow it in time. It is compared again far
    out, and from time to time on the clones that it has moved. A difference there is its `fault`.
    """

    def __init__(self, first: Cloning, second: Cloning, x: Tensor, noisy: Tensor) -> None:
        self._example, self._noisy, self._is_still = first, noisy, first.t == second.t
        self._stream = stream = random_stream("kernel")
        x = first.domain.wrap(x + randn_like(x, stream) * (x.std(0) + 0.1) / 3)
        drift = first.drift_and_weight_rate(x, stream)[0].nan_to_num(0.0, 0.0, 0.0)
        own, usual = [x, drift, randn_like(x, stream)[:, noisy]], drift.abs().mean(0)
        dt = 0.01 / max(1.0, float((usual / x.std(0)).max()))
        lefts = (getattr(one, "left", None) for one in (first, second))
        traced, tried = (
            _shared([first.t, one.t], left, share * dt, usual)
            for one, left, share in zip((first, second), lefts, (0.5, 1.0), strict=True)
        )
        self.kernel, self._lengths = Kernel(self._taken, own, traced), list(map(len, traced))
        self.fault, self._seconds, self._trusted = "", 0.0, 0.0
        factors = torch.logspace(0, 3, len(x), dtype=x.dtype)[:, None]
        far = first.domain.wrap(x.mean(0) + factors * (x - x.mean(0)))
        self._compare(torch.cat([x, far]), torch.cat([drift, drift]), tried)
        if self.fault:
            raise Untraceable(self.fault)

    @classmethod
    def of(cls, first: Cloning, second: Cloning, x: Tensor, noisy: Tensor) -> "CompiledStep | str":
        """Or the reason why there is none. Torch can always take the step."""
        if x.device != CPU:
            return "kernels run on CPUs only"
        if first.obstacles:
            return "kernels know no walls, natural ends or jumps"
        try:
            return cls(first, second, x, noisy)
        except Exception as error:
            return str(error) if isinstance(error, Untraceable) else repr(error)

    def serves(self, motion: Any) -> bool:
        """Whether it can take the step to this motion. A u that fades is beyond it."""
        return not self.fault and (type(motion) is Cloning or isinstance(motion.left, LearnedLeft))

    def __call__(
        self,
        clones: Clones,
        times: Sequence[float],
        left: LearnedLeft | None,
        dt: float,
        noise: Noise,
    ) -> list[Tensor]:
        """The last points, their drift, and each step's pair of weight rates (steps, n, 2)."""
        ends = [cast(Cloning, clones.motion).t, *(times[:1] if self._is_still else times)]
        shared, state = _shared(ends, left, dt, clones.usual_drift), [clones.x, clones.drift]
        x, drift, pairs = self.kernel.repeated(state, shared, len(times), noise, clones.stream)
        self._seconds += _CALL_SECONDS + len(times) * len(x) * self.kernel.seconds
        if self._seconds > self._trusted:
            self._trusted = self._seconds + min(_TRUSTED_SECONDS, _TRUSTED_SHARE * self._seconds)
            rows = _telling_rows(x, drift, pairs[-1])
            # What changes in time has a first axis of steps, which the trace had once.
            last = [one[-size:] for one, size in zip(shared, self._lengths, strict=True)]
            self._compare(x[rows], drift[rows], last)
        return [x, drift, pairs]

    def _compare(self, x: Tensor, drift: Tensor, shared: Sequence[Tensor]) -> None:
        """One step from these points. Rounding may tip a comparison, but not under every noise."""
        stream = self._stream
        for _ in range(3):
            own = [x, drift, randn_like(x, stream)[:, self._noisy]]
            nudged, *weights = (
                one * (1 + 4 * torch.finfo(x.dtype).eps * randn_like(one, stream))
                for one in (x, *shared[2:])
            )
            found, state = self.kernel(own, shared, stream.clone_state()), stream.get_state()
            expected = self._taken(*own, *shared)
            stream.set_state(state)
            beside = self._taken(nudged, *own[1:], *shared[:2], *weights)
            # Under a good network the terms of E cancel, and leave the rounding of c.
            plain = Cloning(self._example.operator, self._example.t)
            floors: Sequence[Tensor | float] = (
                0.0,
                0.0,
                plain.drift_and_weight_rate(expected[0], stream)[1][0].abs().nan_to_num(0.0, 0.0),
            )
            differs = torch.stack([*map(_differs, found, expected, beside, floors)]).any(0)
            if not differs.any():
                return
            x, drift = x[differs], drift[differs]
        self.fault = f"it does not repeat what torch gives near {shown_place(x[0].tolist())}"

    def _taken(
        self, x: Tensor, drift: Tensor, noise: Tensor, times: Any, usual: Tensor, *weights: Tensor
    ) -> list[Tensor]:
        motion: Any = self._example
        before, t = (motion.t, motion.t) if self._is_still else times[0, :2]
        motion = replace(motion, t=t, **({"left": motion.left.having(weights)} if weights else {}))
        diffusion, dt = motion.operator.dynamics.diffusion(x, before), times[0, 2]
        kick = diffusion.root_times(_placed(noise, self._noisy, x)) * (2 * dt) ** 0.5
        limit = _limit(diffusion, dt, usual)
        x = (
            heun(motion, x, drift, kick, dt, lambda stride, _: stride.clamp(-limit, limit))[1]
            + kick
        )
        drift, pair = motion.drift_and_weight_rate(x, self._stream)
        # Whatever is not finite must show in the rates, since they alone are kept of every step.
        total = (x + drift).sum(-1)
        return [x, drift, (pair + (total - total)).T]


def _shared(
    times: Sequence[float], left: LearnedLeft | None, dt: float, usual: Tensor
) -> list[Tensor]:
    rows = [(*ends, dt) for ends in pairwise(times)]
    clock = torch.tensor(rows, dtype=torch.float64, device=usual.device)
    return [clock, usual, *(left.weights if left else ())]


def _telling_rows(x: Tensor, drift: Tensor, pairs: Tensor) -> Tensor:
    """Of the clones that hold the extremes of any coordinate, drift or rate, and of some others."""
    extremes = [rows for one in (x, drift) for rows in (one.argmin(0), one.argmax(0))]
    rows = torch.cat(extremes).unique()
    rows = rows[(x[rows] - x.mean(0)).abs().amax(1).argsort(descending=True)[:_COMPARED]]
    usual = torch.arange(0, len(x), max(1, len(x) // _COMPARED))
    return torch.cat([rows, pairs.argmin(0), pairs.argmax(0), usual])


def _differs(found: Tensor, expected: Tensor, beside: Tensor, floor: Tensor | float) -> Tensor:
    """For each point, beyond what rounding explains. Torch retakes a step that is not finite."""
    sizes, gaps = expected.abs().amax(1), (found - expected).abs().amax(1)
    rounding = torch.finfo(found.dtype).eps ** (2 / 3) * (sizes + sizes.nanmedian() + floor / 8)
    return (gaps > rounding + 8 * (beside - expected).abs().amax(1)) & gaps.isfinite()
