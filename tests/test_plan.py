"""The machine on scripted attempts, the plan's conditions, and adding to both registries."""

import io
import re
from unittest.mock import patch

import pytest
import torch
from hypothesis import given, settings
from hypothesis.strategies import booleans, integers, lists, sets, tuples

from dpf_lightning import InputError, get_system, solve, solve_spectral
from dpf_lightning.measure.estimators import ESTIMATORS
from dpf_lightning.problem import Problem
from dpf_lightning.run import budgets
from dpf_lightning.run.attempts.searching import Judge
from dpf_lightning.run.machine import Machine
from dpf_lightning.run.plan import to_the_end, whole_run
from dpf_lightning.run.state import Attempt
from dpf_lightning.solvers.endings import Ending
from dpf_lightning.solvers.tdvp import evolution
from dpf_lightning.storage.schema import _ENGINES
from dpf_lightning.training import modules

from . import toys
from .helpers import ROOT, assert_right, attempts_of, line_system, result_json
from .test_resume import crash

pytestmark = pytest.mark.usefixtures("no_spare_digits")


def problem_of(system, **keywords):
    system = get_system(system, **keywords.pop("params", {})) if isinstance(system, str) else system
    return Problem.from_keywords(system, keywords.pop("flow", None), {"lam": 0.5, **keywords})


LINE = problem_of(line_system(), t_end=1.0)


def saved(machine):
    """Through a file, as a checkpoint goes."""
    content = io.BytesIO()
    torch.save(machine.state_dict(), content)
    content.seek(0)
    return torch.load(content, weights_only=True)


def scripted(label, pieces, goes_back):
    """An attempt that takes this many pieces. If it `goes_back`, it does so the first time."""

    class Scripted(Attempt):
        name = label

        def advance(self):
            self.stored = {"done": (self.stored or {}).get("done", 0) + 1}
            if self.stored["done"] < pieces:
                return None
            doubts = self.solver.state.doubts
            is_first = goes_back and label not in doubts
            doubts.append(label)
            return Ending.AGAIN if is_first else Ending.DONE

        def state_dict(self):
            return self.stored or {}

    return Scripted


def in_turn(*attempts):
    return lambda run: run.first_new(*attempts)


@settings(max_examples=40)
@given(lists(tuples(booleans(), integers(1, 3), booleans()), max_size=5), sets(integers(0, 30)))
def test_any_plan_is_followed_in_order_however_it_is_interrupted(rows, stops):
    plan = in_turn(*(scripted(str(k), *row) for k, (applies, *row) in enumerate(rows) if applies))
    expected, index, gone_back = [], 0, set()
    while index < len(rows):
        applies, pieces, goes_back = rows[index]
        is_again = applies and goes_back and index not in gone_back
        expected += [(str(index), "again" if is_again else "done", pieces)] * applies
        gone_back |= {index} if is_again else set()
        index = 0 if is_again else index + 1
    machine, piece = Machine(plan, LINE), 0
    while machine.next_attempt() is not None:
        machine = Machine(plan, LINE, saved(machine)) if piece in stops else machine
        machine.advance()
        piece += 1
    assert [(entry.name, entry.ended, entry.pieces) for entry in machine.log] == expected


def test_a_stored_attempt_that_this_version_lacks_is_named():
    machine = Machine(in_turn(scripted("future", 2, False)), LINE)
    machine.advance()
    del Attempt.by_name["future"]
    with pytest.raises(InputError, match="no attempt called 'future'"):
        Machine(whole_run, LINE, saved(machine))


def test_the_manual_names_every_attempt_and_ending():
    names = set(re.findall(r"`(\w+)`", (ROOT / "docs/outputs.md").read_text(encoding="utf-8")))
    own = {name for name, kind in Attempt.by_name.items() if kind.__module__.startswith("dpf_")}
    assert names >= own | set(Ending)


ROUGH = {"tolerance": 0.02}
SAVED_EVERYWHERE = {
    "normalization": ("phi4_ring", {"t_end": 0.05, "params": {"n": 8}, **ROUGH}),
    "steering_trial scgf": ("entropy_production", {"steady": True, "params": {"dim": 4}}),
    "climb evolve judge log_z rewards cumulants": (
        line_system(),
        {"t_end": 0.1, "cumulants": True, **ROUGH},
    ),
    "judge move": (
        "double_well",
        {"steady": True, "params": {"noise": 0.01, "mean": 1.0, "variance": 0.005}},
    ),
    "train bound_noise bound_gap": (line_system(), {"t_end": 0.1, "method": "bound", **ROUGH}),
}


@pytest.mark.slow
@pytest.mark.parametrize("names", SAVED_EVERYWHERE)
@pytest.mark.full_size_cases("steering_trial", "normalization")
def test_a_run_can_be_saved_within_any_attempt(names):
    system, keywords = SAVED_EVERYWHERE[names]
    problem = problem_of(system, **keywords)
    whole, cut = Machine(whole_run, problem), Machine(whole_run, problem)
    while whole.outcome is None:
        whole.advance()
    while cut.outcome is None:
        if cut.log and (cut.log[-1].pieces <= 2 or cut.log[-1].pieces % 7 == 0):
            stored = saved(cut)
            _ENGINES[problem.settings.method].model_validate(stored)
            cut = Machine(whole_run, problem, stored)
        cut.advance()
    assert set(names.split()) <= {entry.name for entry in whole.log}
    for machine in (whole, cut):
        for entry in machine.outcome.details["attempts"]:
            assert entry.pop("seconds") > 0
    assert cut.outcome == whole.outcome


def followed(plan, problem):
    machine = Machine(plan, problem)
    while machine.next_attempt() is not None:
        machine.advance()
    return machine, [(entry.name, entry.ended) for entry in machine.log]


def test_a_range_is_widened_only_so_often(monkeypatch):
    monkeypatch.setattr(evolution, "_SPILL", -1.0)
    monkeypatch.setattr(budgets, "WIDENINGS", 2)
    machine, log = followed(to_the_end, problem_of(line_system(), t_end=1.0))
    assert log.count(("widen", "again")) == 2 and log[-1] == ("evolve", "lost")
    assert "spreads without limit" in machine.run.solver.state.doubts[0]


def test_a_gaussian_that_spends_its_steps_gets_a_shape_without_a_new_start(monkeypatch):
    monkeypatch.setattr(budgets, "GAUSSIAN_STEPS", 3)

    def plan(run):
        return None if (attempt := whole_run(run)) is Judge else attempt

    problem = problem_of("entropy_production", params={"dim": 4}, steady=True, **ROUGH)
    machine, log = followed(plan, problem)
    assert log[1:4] == [("evolve", "budget_spent"), ("grow", "again"), ("evolve", "stationary")]
    assert machine.run.solver.state.steps == 3 + machine.log[3].pieces


def test_the_result_tells_each_attempt_and_its_cost():
    cut = solve("dragged_trap", 1.0, 0.1, time_limit=1e-9)
    assert attempts_of(cut) == [("climb", "time_limit")]
    result = solve("dragged_trap", 1.0, 0.1, out="run", wandb={"mode": "disabled"})
    log = result_json("run")["details"]["attempts"]
    assert attempts_of(result)[1] == ("evolve", "horizon") and log[-1]["name"] == "rewards"
    assert log[1]["pieces"] == result.details["steps"]
    assert 0 < sum(entry["seconds"] for entry in log) < result.seconds


def test_an_attempt_needs_one_file_and_one_line_of_the_plan(monkeypatch):
    monkeypatch.setattr(
        modules, "whole_run", lambda run: run.first_new(toys.Countdown) or whole_run(run)
    )
    crash("dragged_trap", 1.0, 0.1, pieces=2)
    result = solve("dragged_trap", resume="run")
    assert result.status == "ok" and result.warnings == ["counted down"]
    assert result.details["weights"] == 2 and result.details["attempts"][0]["pieces"] == 3


def test_a_particle_model_needs_one_file_and_one_entry():
    system, entries = line_system(lambda x: -x - x**3), {"midpoint": toys.MidpointSCGF}
    with patch.dict(ESTIMATORS, entries | ESTIMATORS, clear=True):
        result = solve(system, 1.0, steady=True, **ROUGH)
    assert (
        result._ensemble._checkpoint["engine"]["assessment"]["findings"]["estimator"] == "midpoint"
    )
    assert_right(result, solve_spectral(system, 1.0).value, errors=3)
