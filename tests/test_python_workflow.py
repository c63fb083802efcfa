"""sweep, check, compare and plot from Python, and the notebook that shows them."""

import ast
import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from dpf_lightning import InputError, compare, load, solve, solve_linear, sweep
from dpf_lightning.storage.files import read_csv

from .helpers import NO_WANDB, ROOT, finish, line_system, python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_spare_digits")]
OFF = {"mode": "disabled"}


@pytest.mark.full_size
def test_the_notebook_runs():
    matplotlib.use("agg")
    names, shown = {"__name__": "notebook"}, []
    for cell in json.loads((ROOT / "docs/workflow.ipynb").read_bytes())["cells"]:
        if cell["cell_type"] == "code":
            *statements, last = ast.parse("".join(cell["source"])).body
            statements += [] if isinstance(last, ast.Expr) else [last]
            exec(compile(ast.Module(statements, []), "cell", "exec"), names)
            if isinstance(last, ast.Expr):
                shown.append(eval(ast.unparse(last), names))
    assert names["check"].agrees and names["comparison"].agrees and names["curve"].status == "ok"
    assert names["backward"] - names["forward"] == pytest.approx(0.4, abs=0.01)
    assert sum(isinstance(one, Figure) for one in shown) == 3
    pages = [one._repr_html_() for one in shown if not isinstance(one, Figure | float | list)]
    assert len(pages) == 4 and "the runs agree" in pages[-1]
    assert not list(Path().iterdir())


def test_a_sweep_takes_lambdas_and_reopens():
    """For an Ornstein-Uhlenbeck process ψ = λ², and so I(s) = s²/4."""
    found = sweep(system := line_system(), np.linspace(-1, 1, 5), workers=1, out="s", wandb=OFF)
    for one in (found, load("s", system=system)):
        assert one.status == "ok" and one.lams.tolist() == [-1, -0.5, 0, 0.5, 1]
        assert one.values == pytest.approx(one.lams**2, abs=1e-4) and one.errors.shape == (5,)
        value, error = one.rate_function(1.3)
        assert abs(value - 1.3**2 / 4) < 4 * error < 1e-3
        assert one.rate_function([0, 1])[0].shape == (2,) and one.results[1].check().agrees
    assert len(read_csv(Path("s/points.csv"))) == 5 + len(found.added)
    with pytest.raises(InputError, match="covers -2 to 2"):
        found.rate_function(3)
    with pytest.raises(InputError, match="holds another sweep"):
        sweep(system, [1], out="s", tolerance=0.1)


@pytest.mark.full_size
def test_workers_take_lambdas_from_a_script_without_a_guard():
    Path("script.py").write_text(
        "from dpf_lightning import *\n"
        "k = 2.0\n"
        "system = System(Generator(1, lambda x: -k * x, 1.0), Observable(lambda x: x), "
        "Gaussian([0.0], 1.0))\n"
        "print(sweep(system, [-2, 1, 2], workers=2, refine=False).values.round(3).tolist())"
    )
    assert finish(python("script.py")) == (0, "[1.0, 0.25, 1.0]\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": 1}, "takes a list"),
        ({"lams": [1], "cover": (0, 1)}, "but not both"),
        ({"lams": ["one"]}, "lams: "),
        ({"callbacks": [object()], "workers": 2}, "Use workers=1"),
    ],
)
def test_a_sweep_refuses_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        sweep(line_system(), **options)


def test_a_comparison_gives_its_verdict():
    first, second = (solve(line_system(), 1, steady=True, seed=seed) for seed in (0, 1))
    assert compare(first, second).agrees and list(compare([first, second]).runs) == [
        "tdvp #1",
        "tdvp #2",
    ]
    second.scgf, second.scgf_error = first.scgf + 0.01, 0.001
    found = compare(first, second)
    assert not found.agrees and found.differences[0].in_errors == pytest.approx(10, rel=0.01)
    assert "+10.0" in str(found) and "DISAGREE" in str(found)
    assert compare(first, solve(line_system(), 2, steady=True)).verdict == "inconclusive"
    with pytest.raises(InputError, match="at least two"):
        compare(first)


def test_one_command_runs_both_methods_and_compares_them(cli):
    status, output = cli("compare", "--config", "ou_jarzynski", "--out", "both", *NO_WANDB)
    assert status == 0 and "verdict: the runs agree" in output
    assert [load(f"both/{name}").method for name in ("tdvp", "global")] == ["tdvp", "global"]
    assert Path("both/compare.pdf").exists() and Path("both/tdvp/history.pdf").exists()
    assert load("both/global").check().agrees
    assert cli("compare", "--config", "first_passage", "--out", "no")[0] == 2
    assert not Path("no").exists()


def test_a_printed_result_says_how_far_it_came_and_why_it_is_unreliable():
    result = solve("double_well", 1, 1, tdvp={"max_steps": 2}, remove_bias=False)
    assert f"tdvp, t={result.t_end:g}" in repr(result) and "max_steps" in repr(result)


def test_reference_solvers_take_a_name():
    assert solve_linear("ou_jarzynski", 1, 0.03).value == pytest.approx(0.0625)
