"""Flows and guided particles that run away. Beside their values any error looks small."""

from dataclasses import replace

import pytest
import torch

from benchmarks import planted_systems
from dpf_lightning import get_system, solve
from dpf_lightning.flows.backward import BackwardGuide
from dpf_lightning.flows.path import Path
from dpf_lightning.problem import Problem
from dpf_lightning.road import WALKER_STEPS
from dpf_lightning.solvers.endings import Ending
from dpf_lightning.solvers.tdvp.evolution import Evolution
from dpf_lightning.solvers.tdvp.sampled import SampledProjection
from dpf_lightning.solvers.tdvp.steady import Settling, is_travelling
from dpf_lightning.solvers.tdvp.stepper import Stepper

from .helpers import assert_right, line_system

HORIZONS = [{"steady": True}, {"t_end": 1}]


def walkers(name, **horizon):
    system = get_system(name, n=16)
    evolution = Evolution(Problem.from_keywords(system, None, {"lam": 0.3, **horizon}))
    assert not evolution.flow.normalized
    return evolution


@pytest.mark.parametrize("horizon", HORIZONS, ids=["steady", "finite"])
@pytest.mark.parametrize(("excess", "ending"), [(0, None), (1e4, Ending.LOST)])
def test_a_rate_that_the_walkers_do_not_gain_loses_the_flow(monkeypatch, horizon, excess, ending):
    rate = SampledProjection.rate.func
    monkeypatch.setattr(SampledProjection, "rate", property(lambda self: rate(self) + excess))
    evolution = walkers("phi4_ring", **horizon)
    for _ in range(WALKER_STEPS):
        evolution.advance()
    assert evolution.ending is ending
    assert all("do not gain" in doubt for doubt in evolution.state.doubts)


@pytest.mark.parametrize(("residual", "ending"), [(1e-3, Ending.STATIONARY), (30, Ending.LOST)])
def test_walkers_may_not_come_to_rest_with_a_hopeless_residual(monkeypatch, residual, ending):
    def step(self, state, policy, real=Stepper.step):
        state, report = real(self, state, policy)
        return state, replace(report, residual=residual, speed=1.5 * residual)

    monkeypatch.setattr(Stepper, "step", step)
    monkeypatch.setattr(Settling, "is_stationary", lambda *_: True)
    evolution = walkers("allen_cahn", steady=True)
    evolution.advance()
    assert evolution.ending is ending


@pytest.mark.parametrize(
    ("centres", "travels"),
    [(range(9), True), (range(0, -9, -1), True), ([0] * 9, False), ([0, 2, 4] * 3, False)],
    ids=["right", "left", "at rest", "to and fro"],
)
def test_only_a_density_that_breaks_new_ground_travels(centres, travels):
    start = Evolution(Problem.from_keywords(line_system(), None, {"lam": 1, "steady": True}))
    shifts_and_log_scales = torch.tensor([[centre, 0.0] for centre in centres]).double()
    path = Path.through(list(range(9)), shifts_and_log_scales, [0.0] * 9)
    assert is_travelling(start.problem, start.flow, path) is travels


@pytest.mark.slow
@pytest.mark.parametrize("horizon", HORIZONS, ids=["steady", "finite"])
@pytest.mark.full_size
def test_a_correction_that_dwarfs_the_flow_is_never_ok(monkeypatch, horizon):
    def falling(self, x, stream, real=BackwardGuide.drift_and_weight_rate):
        drift, rates = real(self, x, stream)
        return drift, rates - 1e6

    system = line_system(drift=lambda x, t: -x - x**3)
    exact = solve(system, 1, **horizon)
    monkeypatch.setattr(BackwardGuide, "drift_and_weight_rate", falling)
    result = solve(system, 1, tolerance=0.3, **horizon)
    assert_right(result, exact.scgf if "steady" in horizon else exact.log_z, 1e-3)


@pytest.mark.full_size
def test_walkers_that_run_away_yield_to_clones():
    planted = planted_systems.draw(5003)
    assert_right(solve(planted.system, 1, steady=True), planted.answer)
