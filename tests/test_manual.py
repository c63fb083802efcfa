"""The Python examples in the README and the manual run as they are printed."""

import re
from pathlib import Path

import matplotlib
import pytest

from dpf_lightning import get_system, solve_spectral
from dpf_lightning.model.checks import checked_dynamics
from dpf_lightning.model.fingerprint import fingerprint

from .helpers import NO_WANDB, ROOT, two_bosons

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_spare_digits")]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/python.md",
        "docs/plugins.md",
        "docs/many_body.md",
        "docs/fluctuations.md",
        "docs/phases.md",
    ],
)
def test_examples(page, capsys, request):
    if page == "docs/python.md":
        request.getfixturevalue("no_spare_digits")
    blocks = python_blocks(page)
    for block in blocks:
        exec(block, {"__name__": "example"})
    assert blocks and "unreliable" not in capsys.readouterr().out


@pytest.mark.parametrize("page", ["observables", "comparing", "thermodynamics"])
@pytest.mark.full_size_cases("thermodynamics")
def test_pages_whose_examples_build_on_each_other(page, capsys):
    matplotlib.use("agg")
    names = {"__name__": "example"}
    for block in python_blocks(f"docs/{page}.md"):
        exec(block, names)
    assert len(names) > 2 and "unreliable" not in capsys.readouterr().out


def test_the_tutorial_on_work_has_a_sound_plugin():
    dynamics = checked_dynamics(built("docs/work.md", "tipped_well"), 4.0)
    x = dynamics.start.draw(4, 0)
    assert dynamics.density(x, 1.0).tolist() == (-x[:, 0]).tolist()
    # Its protocol can be scanned in one pass.
    assert dynamics.protocol.resolution(4.0) == 0


def test_the_page_on_steering_has_the_built_in_model():
    systems = built("docs/steering.md", "interface"), get_system("kpz_ring")
    own, built_in = (fingerprint(checked_dynamics(one, None)) for one in systems)
    assert own == built_in


def test_tutorial(cli, capsys):
    plugin, script = python_blocks("docs/tutorial.md")
    Path("washboard.py").write_text(plugin)
    flags = ("--plugin", "washboard.py", "--system", "washboard", "--lam", -0.5, "--t_end", 2)
    assert cli("fit", *flags, "--out", "runs/one", *NO_WANDB)[0] == 0
    exec(script, {"__name__": "example"})
    assert capsys.readouterr().out.startswith("ok ")


def printed(page, pattern):
    return [float(one) for one in re.search(pattern, (ROOT / page).read_text("utf-8")).groups()]


def built(page, name):
    names = {"__name__": "example"}
    exec(python_blocks(page)[0], names)
    return names[name]()


def test_the_numbers_in_the_first_tutorial():
    system = built("docs/tutorial.md", "washboard")
    below, above = (solve_spectral(system, lam).value for lam in (-0.005, 0.005))
    found = (below - above) / 0.01, (below + above) / 0.005**2
    claimed = printed("docs/tutorial.md", r"mean speed, ([\d.]+), and [a-z ]+, ([\d.]+),")
    assert claimed == pytest.approx(found, rel=1e-3)


@pytest.mark.full_size
def test_the_numbers_in_the_tutorial_on_work():
    system = built("docs/work.md", "tipped_well")

    def mean_work(lam):
        below, above = (solve_spectral(system, lam + step, 4).value for step in (-0.01, 0.01))
        return (below - above) / 0.02

    claimed = printed("docs/work.md", r"mean work is (-[\d.]+), where [a-z ]+ (\+[\d.]+):")
    assert claimed == pytest.approx([mean_work(1), mean_work(0)], abs=0.006)


def test_the_number_on_the_page_on_steering():
    claimed = printed("docs/steering.md", r"It equals ([\d.]+),")
    assert claimed == pytest.approx([two_bosons(16, 0.5)], abs=1e-5)
