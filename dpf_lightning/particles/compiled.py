"""Heun's step as a kernel, which takes many steps in one call."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..errors import shown_place
from ..kernels.kernel import Kernel
from ..kernels.noise import Noise
from ..kernels.program import Untraceable
from ..runtime.sampling import CPU, randn_like, random_stream
from .heun import heun, on_axes, usual_drift, usual_stride_limit
from .motion import Cloning, LeftFunction

# Nominal seconds: of a call, and the most between two comparisons with torch. At first a kernel is
# compared whenever its work has grown by this share.
_CALL_SECONDS, _TRUSTED_SECONDS, _TRUSTED_SHARE = 1e-4, 0.2, 0.5
# A comparison takes so many clones of each kind: extreme ones, and usual ones.
_COMPARED = 32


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
        traced, tried = (
            _shared([first.t, one.t], one.left, share * dt, usual)
            for one, share in ((first, 0.5), (second, 1.0))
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

    def can_step_to(self, motion: Cloning) -> bool:
        return not self.fault and (motion.left is None or motion.left.weights is not None)

    def __call__(
        self,
        state: tuple[Tensor, Tensor],
        times: Sequence[float],
        left: LeftFunction | None,
        dt: float,
        noise: Noise,
        stream: torch.Generator,
    ) -> list[Tensor]:
        """From the points and their drift at the first of the `times`, through all the others.

        It gives the last points, their drift, and each step's pair of weight rates (steps, n, 2).
        """
        steps = len(times) - 1
        shared = _shared(times[:2] if self._is_still else times, left, dt, usual_drift(state[1]))
        x, drift, pairs = self.kernel.repeated(state, shared, steps, noise, stream)
        self._seconds += _CALL_SECONDS + steps * len(x) * self.kernel.seconds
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
        motion = self._example
        before, t = (motion.t, motion.t) if self._is_still else times[0, :2]
        motion = replace(motion, t=t, left=motion.left and motion.left.having(weights))
        diffusion, dt = motion.operator.dynamics.diffusion(x, before), times[0, 2]
        kick = diffusion.root_times(on_axes(noise, self._noisy, x)) * (2 * dt) ** 0.5
        limit = usual_stride_limit(diffusion, dt, usual)
        x = (
            heun(motion, x, drift, kick, dt, lambda stride, _: stride.clamp(-limit, limit))[1]
            + kick
        )
        drift, pair = motion.drift_and_weight_rate(x, self._stream)
        # Whatever is not finite must show in the rates, since they alone are kept of every step.
        total = (x + drift).sum(-1)
        return [x, drift, (pair + (total - total)).T]


def _shared(
    times: Sequence[float], left: LeftFunction | None, dt: float, usual: Tensor
) -> list[Tensor]:
    rows = [(*ends, dt) for ends in pairwise(times)]
    clock = torch.tensor(rows, dtype=torch.float64, device=usual.device)
    return [clock, usual, *((left and left.weights) or ())]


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
