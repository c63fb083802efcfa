"""An attempt and a particle model, each as one who adds it would write its file."""

from dataclasses import dataclass

from dpf_lightning.estimate.estimators.stationary import Stationary
from dpf_lightning.guides.models import Steady
from dpf_lightning.run.state import Attempt
from dpf_lightning.smc.runner import run_particles
from dpf_lightning.solvers.endings import Ending


class Countdown(Attempt):
    """Takes three pieces, and then adds a note and a number to the result."""

    def __init__(self, run, stored):
        super().__init__(run, stored)
        self.left = stored["left"] if stored else 3

    def advance(self):
        self.left -= 1
        if self.left:
            return None
        self.run.addendum.notes.append("counted down")
        self.run.addendum.details["weights"] = float(self.solver.flow.size)
        return Ending.DONE

    def state_dict(self):
        return {"left": self.left}


@dataclass
class Midpoint(Steady):
    """Weighs a whole step at its middle, and resamples at every one."""

    resample_below = 1.0

    def weigh(self, particles, step):
        particles.move(step.motion, step.dt / 2)
        particles.weigh(step.dt)

    def move(self, particles, step):
        particles.move(step.motion, step.dt / 2)


class MidpointSCGF(Stationary):
    def _advance(self, twin, steps):
        twin.evaluate(self.guide)
        lengths = [self._dt * twin.stride / 2] * (2 * steps // twin.stride)
        run_particles(Midpoint(self.guide, lengths), twin)
