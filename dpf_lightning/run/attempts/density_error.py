"""What the untilted flow's error does to the total entropy production.

A path's weight holds p^λ at its last point. So ln Z lacks ln <r^λ> over the final tilted ensemble,
where r is the true density over the flow's. Particles that are guided back from a point give r.
"""

import math

import torch
from torch import Tensor

from ...accuracy import calibration
from ...accuracy.effort import GROUPS, ROUND_SECONDS
from ...accuracy.goals import scale_of
from ...measure.estimator import DENSITY, step_gap_share
from ...measure.proposal import AlongPath
from ...solvers.endings import Ending
from ..state import Attempt, Run, Stored

_LEAST_POINTS, _FIRST_POINTS = 4 * GROUPS, 2048
_MOST_ROUNDS = 60


class DensityError(Attempt):
    """The correction for the untilted flow's error.

    A piece takes some points of the ensemble. `rows` holds their log-weights and ln r^λ. The first
    also measures what is of second order: a `shift`, and a `bias` that it leaves.
    """

    name, activity = "density_error", "the untilted density's error"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._rows: list[Tensor] = list(stored["rows"]) if stored else []
        self._shift, self._bias = map(float, stored["second_order"] if stored else (0, 0))
        untilted, self._tilted = run.problem.untilted.trajectory, run.assessment.trajectory
        self._path, self._lam = AlongPath(untilted), self.problem.settings.lam
        self._share_done = 0.0

    def advance(self) -> Ending | None:
        findings = self.run.assessment.findings
        assert findings.log_z is not None
        self._add_points()
        value, noise = self._measured()
        aim = self.problem.settings.tolerance * scale_of(findings.log_z[0] + value) / 3
        aim = max(aim, self._bias / 2, findings.log_z[1] / 2)
        self._share_done = max(len(self._rows) / _MOST_ROUNDS, (aim / (noise + 1e-300)) ** 2)
        if self.problem.reduction.first(self._share_done < 1):
            return None
        error = math.hypot(noise, self._bias)
        findings.largest_error = DENSITY if error > findings.log_z[1] else findings.largest_error
        findings.log_z = findings.log_z[0] + value, math.hypot(findings.log_z[1], error)
        self.run.addendum.details |= {"density_correction": value, "density_error": error}
        return Ending.DONE

    @property
    def share_done(self) -> float:
        return self._share_done

    def _measured(self) -> tuple[float, float]:
        log_weights, powers = torch.cat(self._rows, 1)
        value = _log_mean(powers, log_weights)
        variance = float((log_weights.softmax(0) * (powers - value).expm1()).square().sum())
        # Clones leave only so many points, and they are drawn again and again.
        if self._tilted.flow.is_empirical:
            variance *= max(1.0, len(powers) / self._tilted.flow.random_points)
        return value + self._shift, variance**0.5

    def _add_points(self) -> None:
        tilted, problem = self._tilted, self.problem
        count = GROUPS * self._path.effort.size_within(ROUND_SECONDS, self._path.lap.steps)
        count = max(_LEAST_POINTS, min(count, _FIRST_POINTS << len(self._rows)))
        shape, seed = (1, int(count) // problem.reduction.size), problem.seed("r", len(self._rows))
        x, log_weights = (
            part[0] for part in tilted.guide(tilted.end).weighted_samples(shape, seed)
        )
        log_weights = problem.reduction.gather(log_weights + math.log(len(x))).cpu()
        ratios = self._log_ratios(self._path, x, seed + 1, 1)
        if not self._rows:
            self._measure_second_order(x, log_weights, ratios, seed)
        self._rows.append(torch.stack([log_weights, self._lam * ratios]))

    def _measure_second_order(
        self, x: Tensor, log_weights: Tensor, ratios: Tensor, seed: int
    ) -> None:
        """The steps' error, the noise in r under its power, and the tilted flow's own error."""
        lam, path, tilted, problem = self._lam, self._path, self._tilted, self.problem
        own = _log_mean(lam * ratios, log_weights)
        gap = own - _log_mean(lam * self._log_ratios(path, x, seed + 1, 2), log_weights)
        scatter = (self._log_ratios(path, x, seed + 2, 1) - ratios).square() / 2
        jensen, joint = lam * (1 - lam) * float(log_weights.softmax(0) @ scatter) / 2, 0.0
        if not tilted.flow.is_empirical:
            lacking = self._log_ratios(AlongPath(tilted), x, seed + 3, 2)
            joint = _log_mean(lam * ratios, log_weights + lacking) - own
        self._shift, self._bias = (
            gap / 3 + jensen + joint,
            math.hypot(
                step_gap_share(path.trajectory) * gap,
                jensen / 2,
                joint / 2,
                lam * problem.start_normalizer[1],
                lam * calibration.RESIDUAL_TAIL * path.residual_integral,
            ),
        )

    def _log_ratios(self, path: AlongPath, x: Tensor, seed: int, stride: int) -> Tensor:
        """ln of the true density over the flow's, which is unbiased before the logarithm."""
        # Each particle is a group of its own, and so is never resampled.
        particles = path.guide.starting_at(path.problem.like(x)[:, None], seed, stride)
        path.run(particles, path.lap.refined(0, stride))
        log_weights = particles.log_weights + path.start_ratios(particles)
        return path.problem.reduction.gather(log_weights[:, 0]).cpu()

    def state_dict(self) -> Stored:
        return {"rows": list(self._rows), "second_order": (self._shift, self._bias)}


def _log_mean(log_values: Tensor, log_weights: Tensor) -> float:
    return float((log_values + log_weights.log_softmax(0)).logsumexp(0))
