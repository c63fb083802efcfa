"""Scanning a plugin's dependence on time, and choosing steps by it."""

import math

import numpy as np
import pytest
import torch

from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.problem import Problem
from dpf_lightning.solvers.tdvp.controller import Controller, resized

from .helpers import line_system, random_flow


def test_a_train_of_pulses_is_not_taken_for_a_steady_state():
    def kicks(x, t):
        return (-((((t % 1) - 0.43) / 0.003) ** 2)).exp() - x

    assert Dynamics(line_system(kicks)).protocol.constant_from() == math.inf


@pytest.mark.parametrize(
    ("force", "cuts"),
    [
        (lambda t: 0.0, []),
        (lambda t: torch.sin(3 * t), []),
        (lambda t: 2.0 if t > 0.37 else 0.0, [0.37]),
        (lambda t: torch.sin(10 * t).sign(), [math.pi / 10, math.pi / 5, 0.3 * math.pi]),
    ],
)
def test_jumps_are_located(force, cuts):
    segments = Dynamics(line_system(lambda x, t: force(t) - x)).segments(1.0)
    assert [end for _, end in segments[:-1]] == pytest.approx(cuts, abs=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_a_faint_pulse_on_a_smooth_protocol_gets_short_steps(seed):
    when, width = np.random.default_rng(seed).uniform([1, 1e-3], [9, 1e-2])
    exp = math.exp if seed % 2 else torch.exp  # one is called at each time, and one at all at once
    system = line_system(lambda x, t: t.sin() + 1e-3 * exp(-(((t - when) / width) ** 2)) - x)
    piece = next(part for part in Dynamics(system).protocol.pieces(10.0) if part.end > when)
    assert piece.longest_step < width


def test_a_function_that_ignores_t_is_not_scanned():
    calls = []
    protocol = Dynamics(line_system(lambda x, t: calls.append(1) or -x)).protocol
    assert protocol.resolution(5.0) == protocol.constant_from() == 0
    # One trace, and the values that back it.
    assert len(calls) == 7


def test_a_protocol_is_constant_after_its_last_change():
    system = line_system(lambda x, t: (1.0 if 3 < t < 8 else 0.0) - x)
    assert Dynamics(system).protocol.constant_from() == pytest.approx(8, rel=1e-2)


@pytest.mark.parametrize(
    ("t", "dt", "end"),
    [
        (0.0, 0.01, 0.01),
        (0.0, 5.0, 1 / 16),
        (0.38, 0.05, 0.4),
        (0.34, 0.05, 0.37),
        (0.69, 0.02, 0.7),
    ],
    ids=["free", "a sixteenth", "on a break", "no sliver", "on a save time"],
)
def test_where_a_step_ends(t, dt, end):
    settings = {"lam": 1, "t_end": 1, "save_times": [0.7]}
    problem = Problem.from_keywords(line_system(breaks=[0.4]), None, settings)
    assert Controller(problem, random_flow((None,)), t, 0.0).end_of_step(dt) == pytest.approx(end)


def test_steps_shrink_with_their_error_within_limits():
    sizes = [resized(1.0, error) for error in (0.0, 0.25, 1.0, 4.0, 1e9, math.inf)]
    assert sizes == pytest.approx([3.0, 1.7, 0.85, 0.425, 0.2, 0.2])
