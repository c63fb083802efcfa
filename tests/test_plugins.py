"""Declaring, finding and checking plugins."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch

from dpf_lightning import (
    Gaussian,
    Generator,
    InputError,
    Observable,
    PluginError,
    System,
    Uniform,
    check_system,
    get_system,
    register,
    solve,
)
from dpf_lightning.model.checks import checked_dynamics
from dpf_lightning.model.registry import available

from .helpers import NO_WANDB, ROOT, line_system, result_json

pytestmark = pytest.mark.usefixtures("no_spare_digits")


def plane(drift=lambda x, t: -x, diffusion=1.0, density=None, current=None, initial=None, **more):
    observable = Observable(density or (lambda x, t: x[..., 0].sin()), current)
    start = Gaussian([0, 0], 1) if initial is None else initial
    return System(Generator(2, drift, diffusion, **more), observable, start, name="mine")


def test_builtins_are_listed_and_pass_their_checks(cli):
    status, output = cli("systems")
    names = {path.stem for path in (ROOT / "plugins").glob("[a-z]*.py")}
    assert status == 0 and len(names) == 26
    for name in names:
        assert f"{name}(" in output
        check_system(get_system(name))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"drift": lambda x, t: x[..., 0]}, r"drift: expected shape \(\.\.\., 2\)"),
        ({"drift": lambda x, t: torch.stack([x[1], -x[0]])}, "drift: expected shape"),
        ({"density": lambda x, t: x}, r"density: expected shape \(\.\.\.\)"),
        ({"density": lambda x, t: x.square().sum()}, "density: .*rest of the batch"),
        ({"drift": lambda x, t: x.mean(0) - x}, "drift: .*rest of the batch"),
        ({"current": lambda x, t: x.log()}, "current: expected finite"),
        ({"drift": lambda x, t: x.mul_(-1)}, "drift: changes x in place"),
        ({"drift": lambda x, t: np.sin(x.numpy())}, "drift.*NumPy"),
        ({"drift": lambda x, t: torch.tensor(np.sin(x.numpy()))}, "drift.*NumPy"),
        ({"drift": lambda x, t: torch.tensor(np.sin(x.detach().numpy()))}, "drift: .*NumPy"),
        ({"drift": lambda x, t: -x * (0 * x).sqrt().exp()}, "drift: expected a finite derivative"),
        ({"drift": lambda x, t: -(x - x.flip(-1)).sign()}, "drift: .*jump.*several coordinates"),
        ({"drift": lambda x, t: torch.where(x > t, -1 - x, 1 - x)}, "drift: .*jump that moves"),
        ({"diffusion": lambda x, t: (2 + x.sign()).diag_embed()}, "diffusion: .*jump"),
        ({"drift": lambda x, t: -x.sign(), "diffusion": [0, 1]}, "jumps along coordinate 0"),
        ({"drift": lambda: 0}, "drift failed"),
        ({"drift": "-x"}, "drift: expected a function"),
        ({"periods": 2 * math.pi}, "drift: expected a periodic function of coordinate 0"),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion: expected positive semidefinite"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "diffusion: expected a symmetric"),
        ({"diffusion": -1}, "diffusion: expected positive semidefinite"),
        ({"diffusion": [1, 2, 3]}, "diffusion: expected a number, 2 diagonal"),
        ({"diffusion": lambda x, t: x.diag_embed()}, "diffusion.*positive semidefinite"),
        ({"diffusion": lambda x, t: x.T**2}, r"diffusion: expected shape \(\.\.\., 2, 2\)"),
        ({"initial": Uniform()}, "every coordinate to be periodic"),
        ({"initial": Gaussian([0, 0, 0], 1)}, "initial mean: expected 2"),
        ({"initial": Gaussian([0, 0], np.ones((2, 2)))}, "initial cov: .*positive definite"),
        ({"initial": np.zeros((50, 3))}, r"initial samples: expected shape \(n, 2\)"),
        ({"initial": lambda x: x.square().sum(-1)}, "initial: .*normalised"),
    ],
)
@pytest.mark.full_size_cases("parts28")
def test_faults_are_named(parts, message):
    with pytest.raises(PluginError, match=f"plugin 'mine'.*{message}"):
        check_system(plane(**parts))


@pytest.mark.parametrize(
    "diffusion",
    [2, [2, 2], np.eye(2) * 2, torch.eye(2) * 2, lambda x, t: 2 * torch.eye(2)],
    ids=["number", "list", "array", "tensor", "function"],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.full_size_cases(
    "float64-number",
    "float64-list",
    "float64-array",
    "float64-function",
    "float32-number",
    "float32-list",
    "float32-tensor",
)
def test_constants_work_in_any_form_and_dtype(flow_only, diffusion, dtype):
    single, double = -torch.eye(2), torch.tensor([1.0, 0.0], dtype=torch.float64)
    system = plane(lambda x, t: x @ single if t >= 0 else x, diffusion, lambda x, t: x @ double)
    result = solve(system, 1.0, steady=True, dtype=dtype, tdvp={"dt": 0.5})
    assert result.scgf == pytest.approx(2.0, abs=1e-3)


def test_duplicate_names_are_refused():
    register("mine")(plane)
    with pytest.raises(PluginError, match=r"'Mine'.*registered twice"):
        register("Mine")(line_system)


def test_a_users_plugin_wins_over_a_builtin(cli):
    assert cli("new", "flashing_ratchet")[0] == 0
    status, output = cli("systems", "--plugin", "flashing_ratchet.py")
    assert status == 0 and "takes the place of the built-in" in output
    assert get_system("flashing_ratchet", stiffness=2).generator.cycle is None


def test_a_builtin_file_can_be_loaded_again():
    assert "rotors" in available([str(ROOT / "plugins" / "rotors.py")])


def test_parameters_are_converted_and_checked():
    assert get_system("Rotating-Trap", N="1e1").generator.dim == 20
    with pytest.raises(InputError, match="Did you mean 'noise'"):
        get_system("double_well", noize=1)
    with pytest.raises(InputError, match=r"params\.n .*whole number"):
        get_system("rotors", n=2.5)


def test_new_writes_a_plugin_that_runs(cli):
    status, output = cli("new", "my-trap", "--out", "é dir")
    assert status == 0 and "fit --config" in output
    assert (
        cli("fit", "--config", "é dir/my_trap.yaml", "--t_end", 0.2, "--out", "a", *NO_WANDB)[0]
        == 0
    )
    assert result_json("a")["system"] == "my_trap"
    assert cli("check", "a")[0] == 0
    Path("é dir/my_trap.py").write_text("# edited")
    assert cli("new", "my_trap", "--out", "é dir")[0] == 2
    assert Path("é dir/my_trap.py").read_text() == "# edited"


@pytest.mark.parametrize("code", ["def broken(:", "import no_such_module", "raise ValueError('x')"])
def test_a_broken_plugin_file_is_bad_input(cli, code):
    Path("bad.py").write_text(code)
    status, output = cli("systems", "--plugin", "bad.py")
    assert status == 2 and re.match(r"error: plugin file bad\.py: \w+Error", output)


def test_samples_are_found_beside_their_plugin():
    Path("far").mkdir()
    np.savetxt("far/start.csv", np.random.default_rng(0).normal(size=20))
    Path("far/mine.py").write_text(
        "from dpf_lightning import *\n@register('beside')\ndef beside():\n"
        "    return System(Generator(1, lambda x: -x, 1), Observable(current=1), 'start.csv')\n"
    )
    available(["far/mine.py"])
    assert len(checked_dynamics(get_system("beside"), 1.0).start.samples) == 20
