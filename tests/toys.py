"""An attempt and a particle model, each as one who adds it would write its file."""

from functools import cached_property

from dpf_lightning.measure.proposal import AtRest
from dpf_lightning.measure.stationary import Stationary
from dpf_lightning.particles.engine import Held, advance
from dpf_lightning.run.state import Attempt
from dpf_lightning.solvers.endings import Ending


class Countdown(Attempt):
    """Takes three pieces, and then adds a note and a number to the result."""

    name, activity = "countdown", "counting"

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


class Midpoint(Held):
    """Weighs a whole step at its middle."""

    def weigh(self, particles, node):
        """Nothing counts at the ends."""

    def move(self, particles, nodes):
        for node in nodes:
            particles.move(self.held, node.dt / 2)
            particles.weigh(node.dt)
            particles.move(self.held, node.dt / 2)


class _AtMidpoints(AtRest):
    def run(self, particles, grid, ancestry=None):
        return advance(particles, Midpoint(self.guide), grid, ancestry)


class MidpointSCGF(Stationary):
    @cached_property
    def proposal(self):
        return _AtMidpoints(self.trajectory, self.trajectory.steady_guide)
