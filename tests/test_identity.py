"""A stored run knows its own settings, its own system and its own end."""

from pathlib import Path

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from lightning.pytorch import Callback

from dpf_lightning import Gaussian, InputError, load, register, solve
from dpf_lightning.inputs import config_files
from dpf_lightning.inputs.config_files import config_text, plain, read_config, stored_config
from dpf_lightning.inputs.parameters import bind_parameters
from dpf_lightning.inputs.validation import validated
from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.model.footprint import Footprint, changed_parts
from dpf_lightning.storage import checkpoints
from dpf_lightning.storage.files import write_atomically

from .helpers import NO_WANDB, line_system, randn, result_json

pytestmark = pytest.mark.usefixtures("no_spare_digits", "unsearched")

QUIET = {"wandb": {"mode": "disabled"}, "tolerance": 0.02}
AWKWARD = [
    "none",
    "Null",
    "~",
    "",
    "no",
    "007",
    "1e3",
    "0,5",
    "Team’s “work”",
    "a\tb",
    "a\xa0b\x85",
]
TEXTS = st.text() | st.sampled_from(AWKWARD)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | TEXTS
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(TEXTS, inner), max_leaves=8
)


def read_back(settings):
    write_atomically(Path("config.yaml"), config_text(settings.model_dump()))
    return validated(stored_config(Path()))


@given(
    st.dictionaries(TEXTS, VALUES, max_size=4),
    TEXTS,
    st.floats(allow_nan=False, allow_infinity=False),
)
@example({}, "none", 1e-300)
def test_whatever_is_written_to_a_config_reads_back(params, text, lam):
    names = {"system": text, "wandb": {"project": text, "entity": text}}
    settings = validated({"params": params, "lam": lam, "t_end": 1, **names})
    assert repr(plain(read_back(settings).model_dump())) == repr(plain(settings.model_dump()))


def test_a_written_config_may_exceed_the_limits_of_a_typed_one(monkeypatch):
    monkeypatch.setattr(config_files, "MAX_VALUES", 100)
    settings = validated({"params": {"large": list(range(200))}, "lam": 1, "t_end": 1})
    assert read_back(settings).params == settings.params


@given(
    SCALARS,
    st.sampled_from([None, str, float, int, bool, str | None]),
    st.lists(SCALARS, max_size=1),
)
def test_a_plugin_gets_the_same_parameters_again(default, annotation, chosen):
    def factory(value=default): ...

    factory.__annotations__ = {} if annotation is None else {"value": annotation}
    try:
        bound = bind_parameters("mine", factory, {"value": chosen[0]} if chosen else {})
    except InputError:
        bound = bind_parameters("mine", factory, {})
    stored = read_back(validated({"params": bound, "lam": 0, "t_end": 1})).params
    assert repr(bind_parameters("mine", factory, stored)) == repr(bound)


def test_a_typed_none_is_a_word_only_for_a_parameter_that_takes_text():
    def factory(word: str = "a", label: str | None = "a", cap: float | None = None, rest=()): ...

    Path("typed.yaml").write_text("params: {word: none, label: none, cap: None, rest: [none]}")
    bound = bind_parameters("mine", factory, read_config(Path("typed.yaml"))["params"])
    assert bound == {"word": "none", "label": None, "cap": None, "rest": [None]}


def test_a_run_with_awkward_words_can_be_checked_and_resumed(cli):
    cli("new", "mine", "--out", "Team’s work")
    plugin = Path("Team’s work/mine.py")
    code = plugin.read_text().replace("(stiffness:", "(damping: str = 'none', stiffness:")
    plugin.write_text(code.replace("    def drift", "    assert damping == 'none'\n    def drift"))
    words = ("--system", "mine", "--plugin", plugin, "--lam", 1, "--t_end", 0.05, *NO_WANDB)
    assert cli("fit", *words, "--params.damping", "none", "--out", "run")[0] == 0
    assert cli("check", "run")[0] == 0
    with Path("run/config.yaml").open("a") as config:
        config.write("# edited\n")
    assert cli("fit", "--resume", "run", "--t_end", 0.1)[0] == 0


def occupation(edge, start=0.0):
    def density(x):
        return (x[..., 0] > edge).double()

    return line_system(lambda x: start - x, density=density, initial=Gaussian([start], 0.5))


class Crash(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        if index and (module.record.rows or module.record.training):
            raise TimeoutError


@pytest.mark.parametrize(
    ("method", "start"), [("tdvp", 0.0), ("tdvp", 50.0), ("global", 50.0), ("bound", 50.0)]
)
def test_a_plugin_that_changed_where_the_density_went_is_refused(method, start):
    settings = {"method": method, "checkpoint_seconds": 0, "callbacks": [Crash()], **QUIET}
    with pytest.raises(TimeoutError):
        solve(occupation(start + 1.8, start), 1.0, 0.2, out="run", **settings)
    with pytest.raises(InputError, match=r"has changed .* density"):
        solve(occupation(start + 2.6, start), resume="run")
    with pytest.raises(TimeoutError):
        solve(occupation(start + 1.8, start), resume="run", callbacks=[Crash()])


def test_check_paths_and_sweep_notice_such_a_change_too(cli):
    edges = [1.8]
    register("edge")(
        lambda: line_system(density=lambda x: (x[..., 0] - edges[0]).relu() ** 5 / 1e4)
    )
    words = ("--system", "edge", "--t_end", 0.01, "--tolerance", 0.1, *NO_WANDB)
    sweep = ("sweep", *words, "--lams", 1, "--workers", 1, "--refine", "no", "--out", "all")
    assert cli(*sweep)[0] == 0
    edges[0] = 2.6
    for command in (sweep, ("check", "all"), ("paths", "all/lam_1")):
        status, output = cli(*command)
        assert status == 2 and "'edge' has changed" in output


def test_a_footprint_stays_small_and_spans_a_long_run():
    def dragged(bump_at):
        return Dynamics(line_system(density=lambda x: (x[..., 0] - bump_at).abs().clamp_max(1)))

    footprint = Footprint(dragged(1e3))
    for step in range(500):
        footprint.add(float(step), step + 4 * randn(200, 1, seed=step))
    stored = footprint.state_dict()
    assert len(stored["clouds"]) <= 32 and not changed_parts(stored, dragged(1e3))
    assert all(changed_parts(stored, dragged(x)) == ["density"] for x in (0, 123, 377, 499))


def test_a_run_whose_last_checkpoint_is_missing_says_so_and_can_be_completed(cli, monkeypatch):
    def save_early_ones(path, content, keep_old_as):
        if keep_old_as.exists():
            raise OSError("no space left")
        write_atomically(path, content, keep_old_as)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "write_atomically", save_early_ones)
        whole = solve("ou_jarzynski", 1, 0.03, out="run", checkpoint_seconds=0, **QUIET)
    assert load("run").log_z == whole.log_z
    with pytest.raises(InputError, match="last checkpoint was never written"):
        load("run").sample(1)
    assert "never written" in cli("paths", "run")[1]
    assert cli("fit", "--resume", "run")[0] == 0 and result_json("run")["log_z"] == whole.log_z
    assert torch.equal(load("run").sample(3, seed=0), whole.sample(3, seed=0))
