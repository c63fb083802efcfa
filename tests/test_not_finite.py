"""A value that is not finite is never taken for an absorbing wall."""

import pytest

from dpf_lightning import Gaussian, InputError, PluginError, solve, solve_cloning, solve_spectral
from dpf_lightning.measure.driver import Driver
from dpf_lightning.measure.estimator import NOT_FINITE
from dpf_lightning.model.tilt import TiltedOperator
from dpf_lightning.problem import Problem
from dpf_lightning.run.flow_only import evolved

from .helpers import assert_unreliable, line_system

ROOT = line_system(lambda x: -(x + 2).sqrt(), initial=Gaussian([1.0], 0.05))
PLACE = r"not finite near x = \(-2"


def test_the_reference_solvers_name_the_place():
    with pytest.raises(PluginError, match=PLACE):
        solve_cloning(ROOT, 0.0, 2.0, clones=200)
    with pytest.raises(InputError, match=PLACE):
        solve_spectral(ROOT, 0.0, 2.0)


def test_a_rare_meeting_is_a_warning_and_in_the_error():
    system = line_system(density=lambda x: x[..., 0] + 0 * (x[..., 0] + 4).sqrt())
    found = solve_cloning(system, 1.0, 1.0, clones=500)
    assert "not finite near x = (-4" in found.warnings[0]
    assert abs(found.value - 0.367879) < 4 * found.error


@pytest.mark.slow
def test_a_run_names_the_place():
    assert_unreliable(solve(ROOT, 0.0, 2.0, tolerance=0.01), "not finite near x = (-2")


@pytest.mark.parametrize(
    "name", ["finite", "steered", "cloning", "stationary", "steered_scgf", "cloning_scgf"]
)
def test_each_estimator_counts_what_its_particles_lose(name):
    """The flow never saw the gap in the drift, as if its samples had passed it by."""
    is_steady = name in ("stationary", "steered_scgf", "cloning_scgf")
    settings = {"lam": 0.1, "t_end": None if is_steady else 1.0, "steady": is_steady}
    whole = Problem.from_keywords(line_system(), None, settings | {"tolerance": 0.1})
    trajectory, _ = evolved(whole, "the test")
    holed = line_system(lambda x: -x + 0 * ((x - 2.6).abs() - 0.1).sqrt())
    whole.operator = TiltedOperator(type(whole.dynamics)(holed), 0.1)
    driver = Driver(name, trajectory, quick=True)
    while not driver.done:
        driver.advance()
    assert driver.found.biases[NOT_FINITE] > 1e-3
    assert "not finite near x = (2." in driver.found.notes[-1]
