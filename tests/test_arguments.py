"""A plugin's function is read as it was meant, or the result says what was assumed."""

import functools

import pytest
import torch

from dpf_lightning import Gaussian, Generator, Observable, Potential, System, solve
from dpf_lightning.model.checks import checked_dynamics

from .helpers import assert_right, line_system, randn


class Field(torch.nn.Module):
    def forward(self, t, u):
        return -(1 + t) * u


def scaled(k, time, position):
    return -(k + time) * position


# At t = 1, each is -2 x. Beside it stands what must be remarked, if anything.
DRIFTS = {
    "t, q": (lambda t, q: -2 * q, None),
    "time, anything": (lambda time, u: -(1 + time) * u, None),
    "anything, t": (lambda theta, t: -(1 + t) * theta, None),
    "x, s": (lambda x, s: -(1 + s) * x, None),
    "s, q": (lambda s, q: -(1 + s) * q, None),
    "x, unused": (lambda x, unused: -2 * x, None),
    "module": (Field(), None),
    "partial": (functools.partial(scaled, 1), None),
    "t by keyword": (lambda x, k=1.0, *, time: -(k + time) * x, None),
    "t third": (lambda x, k=1.0, t=0.0: -(k + t) * x, None),
    "a keyword constant": (lambda x, *, s=2.0: -s * x, None),
    "a matrix constant": (lambda x, A=2 * torch.eye(2): -x @ A, None),  # noqa: B008
    "any arguments": (lambda *given: -(1 + given[1]) * given[0], None),
    "only one order runs": (lambda a, b: [-(1 + a) * b[..., 0], -2 * b[..., 1]], None),
    "an angle called t": (lambda t, s: [-(1 + s) * t[..., 0], -2 * t[..., 1]], None),
    "an angle called t, alone": (lambda t: [-2 * t[..., 0], -2 * t[..., 1]], None),
    "None cannot be meant": (lambda x, zeit=None: -(1 + zeit) * x, None),
    "s with a default": (lambda x, s=2.0: -s * x, "s, keeps its default 2.0"),
    "tau with a default": (lambda x, tau=0.5: -x / tau, "tau, keeps its default 0.5"),
    "a default of zero": (lambda x, zeit=0.0: -(1 + zeit) * x, "zeit, is given the time"),
    "x, anything": (lambda x, u: -(1 + u) * x, "and u the time"),
    "no telling name": (lambda a, b: -(1 + b) * a, "a is given the state"),
    "only the second is used": (lambda a, b: -2 * b, "b is given the state"),
    "t, s": (lambda t, s: -2 * s, "s is given the state"),
    "potential": (Potential(lambda x, s=2.0: s * (x**2).sum(-1) / 2).force, "Potential: its sec"),
    "potential of t, q": (Potential(lambda t, q: (1 + t) * (q**2).sum(-1) / 2).force, None),
}


def plane(drift=lambda x: -x, diffusion=1.0):
    return System(Generator(2, drift, diffusion), Observable(current=1.0), Gaussian([0, 0], 1))


@pytest.mark.parametrize("name", DRIFTS)
def test_each_signature_is_read_as_it_was_meant(name, caplog):
    (drift, remark), x = DRIFTS[name], randn(4, 2)
    dynamics = checked_dynamics(plane(drift), 1.0)
    torch.testing.assert_close(dynamics.drift(x, 1.0), -2 * x)
    assert len(dynamics.remarks) == len(caplog.records) == bool(remark)
    assert remark is None or (remark in dynamics.remarks[0] and remark in caplog.text)


def test_a_function_of_t_alone_is_given_the_time():
    dynamics = checked_dynamics(plane(diffusion=lambda t: 1 + t**2), 1.0)
    assert dynamics.diffusion(randn(3, 2), 0.5).diagonal.unique().tolist() == [1.25]
    assert "t is given the time" in dynamics.remarks[0]


def test_a_function_without_a_signature():
    x = randn(3, 2)
    assert torch.equal(checked_dynamics(plane(torch.neg), 1.0).drift(x, 0.5), -x)


@pytest.mark.usefixtures("no_spare_digits")
@pytest.mark.parametrize("name", ["t, q", "s with a default", "tau with a default"])
def test_the_result_is_right_and_carries_the_remark(name):
    drift, remark = DRIFTS[name]
    result = solve(line_system(drift, initial=Gaussian([0.0], 0.5)), 1.0, 1.0)
    assert_right(result, 0.141917, 1e-6)
    assert [remark in text for text in result.warnings] == [True] * bool(remark)
