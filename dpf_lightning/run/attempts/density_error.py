"""What the untilted flow's error does to the total entropy production.

A path's weight holds p^λ at its last point. So ln Z lacks ln <r^λ> over the final tilted ensemble,
where r is the true density over the flow's. Particles that are guided back from a point give r.
"""

import math

import torch
from torch import Tensor

from ...estimate import calibration
from ...estimate.effort import GROUPS, ROUND_SECONDS, Effort
from ...estimate.estimators.base import DENSITY
from ...estimate.estimators.initial_fit import start_ratio
from ...estimate.goals import scale_of
from ...guides.models import BackwardGuided
from ...guides.route import Route
from ...runtime.sampling import random_stream
from ...smc.runner import run_particles
from ...solvers.endings import Ending
from ..state import Attempt, Run, Stored

# Particles from each point. The spread of two shows what the noise in r does to its power.
_PAIR, _LEAST_POINTS, _MOST_ROUNDS = 2, 4 * GROUPS, 12


class DensityError(Attempt):
    """A piece takes some points of the ensemble. `rows` holds ln r: (strides, points, pair)."""

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._untilted, self._rows = run.problem.untilted, list(stored["rows"]) if stored else []
        self._route = Route(self._untilted, self._untilted.segments)
        self._cloud = run.solver.flow.points[-1]

    def advance(self) -> Ending | None:
        findings, lam = self.run.assessment.findings, self.problem.settings.lam
        assert findings.log_z is not None
        effort, schedule = (
            Effort.of(self._untilted.problem, self._untilted.flow),
            self._route.schedule(0),
        )
        steps, done = 3 * sum(map(sum, schedule)), sum(row.shape[1] for row in self._rows)
        count = max(_LEAST_POINTS, int(GROUPS * effort.size_within(ROUND_SECONDS, steps) / _PAIR))
        # Copies of a clone are neighbours in the cloud.
        order = torch.randperm(len(self._cloud), generator=random_stream("density"))
        x = self._cloud[order[done : done + count]]
        self._rows.append(torch.stack([self._log_ratios(x, stride) for stride in (1, 2)]))
        value, noise, bias = self._measured(torch.cat(self._rows, 1), lam)
        is_last = len(self._rows) == _MOST_ROUNDS or done + count >= len(self._cloud)
        aim = self.problem.settings.tolerance * scale_of(findings.log_z[0] + value) / 4
        if not self.problem.reduction.first(is_last or noise < max(aim, bias / 2)):
            return None
        error = math.hypot(noise, bias)
        findings.largest_error = DENSITY if error > findings.log_z[1] else findings.largest_error
        findings.log_z = findings.log_z[0] + value, math.hypot(findings.log_z[1], error)
        self.run.addendum.details |= {"density_correction": value, "density_error": error}
        return Ending.DONE

    def _log_ratios(self, x: Tensor, stride: int) -> Tensor:
        trajectory, problem = self._untilted, self._untilted.problem
        x = problem.like(x[problem.reduction.share(len(x))])[:, None].expand(-1, _PAIR, -1)
        seed = self.problem.seed("density", len(self._rows))
        # Each particle is a group of its own, and so is never resampled.
        particles = trajectory.guide(trajectory.end).starting_at(
            x.flatten(0, 1)[:, None], seed, stride
        )
        run_particles(BackwardGuided(self._route, self._route.schedule(0), stride), particles)
        ratios = start_ratio(trajectory.guide(0.0), particles.x, problem.start_normalizer[0])
        log_ratios = particles.log_totals() + ratios + trajectory.path.log_z[-1]
        return problem.reduction.gather(log_ratios.view(-1, _PAIR)).cpu()

    def _measured(self, rows: Tensor, lam: float) -> tuple[float, float, float]:
        """The correction, its noise and its bias."""
        jensen = lam * (1 - lam) * float(rows[0].var(-1).mean()) / _PAIR / 2
        powers = lam * (rows.logsumexp(-1) - math.log(_PAIR))
        fine, coarse = (powers.logsumexp(1) - math.log(rows.shape[1])).tolist()
        noise = float((powers[0] - fine).exp().std()) / rows.shape[1] ** 0.5
        biases = (
            jensen / 2,
            lam * self.problem.start_normalizer[1],
            calibration.STEP_GAP_VARYING_DIFFUSION * (fine - coarse),
            lam * calibration.RESIDUAL_TAIL * self._route.residual_integral,
        )
        return fine + (fine - coarse) / 3 + jensen, noise, math.hypot(*biases)

    def state_dict(self) -> Stored:
        return {"rows": list(self._rows)}
