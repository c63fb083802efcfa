"""Levenberg-Marquardt steps on the variance of the weights, which is a sum of squares."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from ..batches import Points, TrainingBatch, energy_at, flux_at, weight_variance
from ..course import Course
from ..networks.network import LearnedLeft, LeftNetwork
from ..networks.terms import Clock

FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _TRIES = 1e-2, 5e-4, 1e3, 6
# A change that is the same at all times is damped by this share of one that comes and goes.
_STILL = 0.03


class GaussNewton:
    """Levenberg-Marquardt steps on a network's weights.

    For the weights that require a gradient. A step holds first those on the basis in time, for each
    plain B-spline, and then the others.
    """

    def __init__(self, network: LeftNetwork, course: Course) -> None:
        self._network, self._reduction = network, course.problem.reduction
        own = {
            name: one
            for name, one in network.named_parameters()
            if one.requires_grad and one.numel()
        }
        self._timed = {name: one for name, one in own.items() if network.is_timed(name)}
        self._still = {name: one for name, one in own.items() if name not in self._timed}
        self._timed_sizes = [one[0].numel() for one in self._timed.values()]
        self._still_sizes = [one.numel() for one in self._still.values()]
        device = next(iter(own.values())).device
        self._unmixing = torch.linalg.inv(torch.from_numpy(course.mixing)).to(device)
        self._places = torch.arange(sum(one.numel() for one in own.values()), device=device)

    def step(self, batches: Sequence[TrainingBatch], damping: float, is_linear: bool) -> float:
        """Returns the next damping. `weight_variance` explains `is_linear`."""
        # The loss comes first, so that nothing is cached under a transform.
        before, (gram, slope) = self.loss(batches, is_linear), self._equations(batches, is_linear)
        weights = [*self._timed.values(), *self._still.values()]
        metric, old = self._metric(gram.diagonal()), [one.clone() for one in weights]
        for _ in range(_TRIES):
            damping = min(_MOST_DAMPING, max(_LEAST_DAMPING, damping))
            root = torch.linalg.cholesky_ex(torch.add(gram, metric, alpha=damping)).L
            change = self._reduction.from_first(torch.cholesky_solve(-slope[:, None], root)[:, 0])
            timed, still = self._parts(change)
            parts = *(self._unmixing @ timed).split(self._timed_sizes, 1), *still
            for own, first, part in zip(weights, old, parts, strict=True):
                own.copy_(first + part.reshape_as(own))
            if (gain := before - self.loss(batches, is_linear)) > 0:
                foreseen = max(gain, -float(change @ (2 * slope + gram @ change)))
                return damping * max(
                    1 / 4, 1 - (2 * self._reduction.first(gain / foreseen) - 1) ** 3
                )
            damping *= 5
        for own, first in zip(weights, old, strict=True):
            own.copy_(first)
        return damping

    def loss(self, batches: Sequence[TrainingBatch], is_linear: bool = False) -> float:
        network = self._network
        parts = (weight_variance(network, [one], is_linear) for one in batches)
        return self._reduction.mean(float(sum(parts)), self._unmixing.device)

    def _parts(self, vector: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """Of a step: a row for each B-spline, and each of the other tensors."""
        timed, *still = vector.split([len(vector) - sum(self._still_sizes), *self._still_sizes])
        return timed.view(len(self._unmixing), -1), still

    def _equations(
        self, batches: Sequence[TrainingBatch], is_linear: bool
    ) -> tuple[Tensor, Tensor]:
        """JᵀJ and Jᵀr, on average over the ranks."""
        total = self._unmixing.new_zeros(len(self._places) + 1, len(self._places) + 1)
        for batch in batches:
            columns, rows = self._rows(batch, is_linear)
            columns = torch.cat([columns.new_zeros(1), 1 + columns])
            total[columns[:, None], columns] += (rows.T @ rows).double()
        total = self._reduction.sum(total).div_(self._reduction.size)
        return total[1:, 1:], total[0, 1:]

    def _metric(self, diagonal: Tensor) -> Tensor:
        """Marquardt's scale for each tensor. Where no clone goes, u changes little in time."""
        (timed, still), least = self._parts(diagonal), 1e-6 * diagonal.mean() + 1e-300
        parts = *timed.mean(0).split(self._timed_sizes), *still
        scales = torch.cat([(part.mean() + least).expand(len(part)) for part in parts])
        same = torch.ones_like(self._unmixing[0]).diag()
        in_time = same.diff(dim=0).T @ same.diff(dim=0) + (_STILL if len(same) > 1 else 1) * same
        each = timed.shape[1]
        return torch.block_diag(torch.kron(in_time, scales[:each].diag()), scales[each:].diag())

    def _rows(self, batch: TrainingBatch, is_linear: bool) -> tuple[Tensor, Tensor]:
        """The weights that a batch depends on. Each row is a residual, and its slopes by those."""
        clocks, points = [batch.clock, *(jump.sides for jump in batch.jumps)], batch.points
        basis = torch.cat([clock.basis for clock in clocks]).double() @ self._unmixing
        splines, (timed, still) = basis.abs().amax(0) > 1e-5, self._parts(self._places)

        def energy(left: LearnedLeft, points: Points) -> Tensor:
            return energy_at(left, points, batch.diffusion, is_linear)

        def value(left: LearnedLeft, points: Points) -> Tensor:
            return left.derivatives(points["x"], None, 0).value

        energies, fluxes, gains = self._sloped(energy, batch.clock, points, splines), None, []
        if "wall" in points:
            fluxes = self._sloped(flux_at, batch.clock, points, splines)
        for node, sides, signs in batch.jumps:
            x = points["x"][node].expand(len(signs), -1, -1)
            gains.append(torch.tensordot(signs, self._sloped(value, sides, {"x": x}, splines), 1))
            gains[-1][:, 0] += points["gain"][node]
        rows = batch.residuals(energies, gains, fluxes).nan_to_num_(0.0, 0.0, 0.0)
        return torch.cat([timed[splines].flatten(), *still]), rows

    def _sloped(
        self,
        function: Callable[[LearnedLeft, Points], Tensor],
        clock: Clock,
        points: Points,
        splines: Tensor,
    ) -> Tensor:
        """At points (times, n): the function, and then its slopes by the weights.

        At one time u depends only on the weights' values and their rates, which are few.
        """
        network, count = self._network, len(points["x"])
        bases = torch.stack([one for one in clock if one is not None], 1).expand(count, -1, -1)
        unit = torch.ones_like(bases[0, :, 0]).diag()
        local = Clock(unit[:1], None if clock.rates is None else unit[1:])
        held = {
            name: torch.tensordot(bases, one, 1)
            for name, one in network.state_dict().items()
            if network.is_timed(name) and one.numel()
        }
        timed = {name: held.pop(name) for name in self._timed}
        still = {name: one.detach() for name, one in self._still.items()}

        def at_point(
            timed: Points, still: Points, held: Points, point: Points
        ) -> tuple[Tensor, Tensor]:
            left = functional_call(network, timed | still | held, (local,))
            found = function(left, {name: one[None, None] for name, one in point.items()})[0, 0]
            return found, found

        at_time = vmap(grad(at_point, (0, 1), has_aux=True), (None, None, None, 0))
        (by_timed, by_still), values = vmap(at_time, (0, None, 0, 0))(timed, still, held, points)
        shares = (bases.double() @ self._unmixing[:, splines]).to(bases).mT[:, None]
        by_splines = shares @ torch.cat([one.flatten(3) for one in by_timed.values()], 3)
        parts = values[..., None], by_splines, *by_still.values()
        return torch.cat([part.flatten(2) for part in parts], 2)
