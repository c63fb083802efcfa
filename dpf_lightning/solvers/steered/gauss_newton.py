"""Levenberg-Marquardt steps on the variance of the weights, which is a sum of squares."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from ...steering.course import Course
from ...steering.lessons import Lesson, Points, energy_at, flux_at, weight_variance
from ...steering.network import LearnedLeft, LeftNetwork
from ...steering.terms import Clock

import os
FIRST_DAMPING, _DAMPINGS, _TRIES = float(os.environ.get("MU",1e-2)), (5e-4, 1e3), 6
# A change that is the same at all times is damped by this share of one that comes and goes.
_MEMORY = float(os.environ.get("MEM",30))
_STILL = float(os.environ.get("STILL",0.03))


class GaussNewton:
    """For the weights that require a gradient. Those on the basis in time come first in a step."""

    def __init__(self, network: LeftNetwork, course: Course) -> None:
        self._network, self._course, self._reduction = network, course, course.problem.reduction
        own = {name: one for name, one in network.named_parameters() if one.requires_grad}
        own = {name: one for name, one in own.items() if one.numel()}
        self._timed = {name: one for name, one in own.items() if network.is_timed(name)}
        self._still = {name: one for name, one in own.items() if name not in self._timed}
        like = next(iter(own.values()))
        self._unmixing = torch.linalg.inv(torch.from_numpy(course.mixing)).to(like.device)
        self._each = sum(one[0].numel() for one in self._timed.values())
        self.size = sum(one.numel() for one in own.values())

    def step(self, lessons: Sequence[Lesson], damping: float, is_linear: bool = False) -> float:
        """Returns the next damping. `weight_variance` explains `is_linear`."""
        gram, slope = self._unmixing.new_zeros(self.size, self.size), self._unmixing.new_zeros(self.size)
        for lesson in lessons:
            columns, rows = self._rows(lesson, is_linear)
            products = (rows.T @ rows).double() * self._share(lesson)
            gram[columns[:, None], columns] += products[1:, 1:]
            slope[columns] += products[0, 1:]
        gram, slope = (self._reduction.sum(one) / self._reduction.size for one in (gram, slope))
        metric, before = self._metric(gram.diagonal()), self.loss(lessons, is_linear)
        weights = [*self._timed.values(), *self._still.values()]
        old = [one.clone() for one in weights]
        for _ in range(_TRIES):
            root = torch.linalg.cholesky_ex(torch.add(gram, metric, alpha=damping)).L
            change = self._reduction.from_first(torch.cholesky_solve(-slope[:, None], root)[:, 0])
            for own, first, part in zip(weights, old, self._split(change), strict=True):
                own.copy_(first + part.reshape_as(own))
            self.last = self.loss(lessons, is_linear)
            if (gain := before - self.last) > 0:
                foreseen = -float(change @ (2 * slope + gram @ change))
                share = self._reduction.first(gain / foreseen)
                return max(_DAMPINGS[0], damping * max(1 / 4, 1 - (2 * share - 1) ** 3))
            damping = min(_DAMPINGS[1], 5 * damping)
        for own, first in zip(weights, old, strict=True):
            own.copy_(first)
        return damping

    def loss(self, lessons: Sequence[Lesson], is_linear: bool = False) -> float:
        parts = (self._share(one) * weight_variance(self._network, [one], is_linear) for one in lessons)
        return self._reduction.mean(float(sum(parts)), self._unmixing.device)

    def _share(self, lesson: Lesson) -> float:
        """In a long window E forgets itself between two points, whose sum then overstates it."""
        return 1 / max(1.0, float(lesson.durations.sum()) * max(self._course.paces) / _MEMORY * (not lesson.is_lead_in))

    def _split(self, change: Tensor) -> list[Tensor]:
        count = len(self._unmixing) * self._each
        timed = self._unmixing @ change[:count].view(-1, self._each)
        return [
            *timed.split([one[0].numel() for one in self._timed.values()], 1),
            *change[count:].split([one.numel() for one in self._still.values()]),
        ]

    def _metric(self, diagonal: Tensor) -> Tensor:
        """Marquardt's scale for each tensor. Where no clone goes, u follows its neighbours in time."""
        functions = len(self._unmixing)
        timed = diagonal[: functions * self._each].view(functions, -1).mean(0)
        sizes = [one[0].numel() for one in self._timed.values()]
        parts = *timed.split(sizes), *diagonal[functions * self._each :].split(
            [one.numel() for one in self._still.values()]
        )
        scales = torch.cat([(part.mean() + 1e-6 * diagonal.mean() + 1e-300).expand(len(part)) for part in parts])
        same = torch.ones_like(self._unmixing[0]).diag()
        in_time = same.diff(dim=0).T @ same.diff(dim=0) + (_STILL if functions > 1 else 1) * same
        return torch.block_diag(
            torch.kron(in_time, scales[: self._each].diag()), scales[self._each :].diag()
        )

    def _rows(self, lesson: Lesson, is_linear: bool) -> tuple[Tensor, Tensor]:
        """The weights that a lesson depends on. Each row is a residual, and its slopes by those."""
        clocks = [lesson.clock, *(jump.sides for jump in lesson.jumps)]
        basis = torch.cat([clock.basis for clock in clocks]).double() @ self._unmixing
        functions = (basis.abs().amax(0) > 1e-5).nonzero()[:, 0]
        each = torch.arange(self.size, device=basis.device)
        timed = each[: basis.shape[1] * self._each].view(-1, self._each)
        columns = torch.cat([timed[functions].flatten(), each[timed.numel() :]])

        def energy(left: LearnedLeft, points: Points) -> Tensor:
            return energy_at(left, points, lesson.diffusion, is_linear)

        def value(left: LearnedLeft, points: Points) -> Tensor:
            return left.derivatives(points["x"], None, 0).value

        points, fluxes, gains = lesson.points, None, []
        energies = self._with_slopes(energy, lesson.clock, points, functions)
        if "wall" in points:
            fluxes = self._with_slopes(flux_at, lesson.clock, points, functions)
        for node, sides, signs in lesson.jumps:
            x = points["x"][node].expand(len(signs), -1, -1)
            values = self._with_slopes(value, sides, {"x": x}, functions)
            gains.append(torch.tensordot(signs, values, 1))
            gains[-1][:, 0] += points["gain"][node]
        rows = lesson.residuals(energies, gains, fluxes)
        return columns, rows.nan_to_num_(0.0, 0.0, 0.0)

    def _with_slopes(
        self,
        function: Callable[[LearnedLeft, Points], Tensor],
        clock: Clock,
        points: Points,
        functions: Tensor,
    ) -> Tensor:
        """At points (times, n): the function, and then its slopes by the weights.

        At one time u depends only on the weights' values and their rates, which are few.
        """
        network, count = self._network, len(points["x"])
        bases = torch.stack([one for one in clock if one is not None], 1).expand(count, -1, -1)
        unit = torch.ones_like(bases[0, :, 0]).diag()
        local = Clock(unit[:1], None if clock.rates is None else unit[1:])
        timed = {
            name: torch.tensordot(bases, one.detach(), 1)
            for name, one in network.state_dict().items()
            if network.is_timed(name) and one.numel()
        }
        own = {name: timed.pop(name) for name in self._timed}
        still = {name: one.detach() for name, one in self._still.items()}

        def at_point(own: Points, still: Points, others: Points, point: Points) -> tuple[Tensor, Tensor]:
            left = functional_call(network, own | still | others, (local,))
            found = function(left, {name: one[None, None] for name, one in point.items()})[0, 0]
            return found, found

        at_time = vmap(grad(at_point, (0, 1), has_aux=True), (None, None, None, 0))
        with torch.enable_grad():
            (by_timed, by_still), values = vmap(at_time, (0, None, 0, 0))(own, still, timed, points)
        by_timed = torch.cat([one.flatten(3) for one in by_timed.values()], 3)
        shares = (bases.double() @ self._unmixing[:, functions]).to(bases)
        by_timed = (shares.mT[:, None] @ by_timed).flatten(2)
        return torch.cat([values[..., None], by_timed, *(one.flatten(2) for one in by_still.values())], 2)
