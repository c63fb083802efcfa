"""Configs, flags, λ lists and sample files as people really write them."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpf_lightning import Generator, InputError
from dpf_lightning.analysis.comparison import comparison_figure
from dpf_lightning.analysis.figures import save_figure, titled
from dpf_lightning.cli.arguments import parse
from dpf_lightning.cli.requests import fit_request, sweep_request
from dpf_lightning.inputs.config_files import builtin_configs
from dpf_lightning.inputs.numbers import as_real, as_reals
from dpf_lightning.runtime.memory import available_bytes, cgroup_limits
from dpf_lightning.storage.files import write_csv
from dpf_lightning.storage.text import read_text

from .helpers import ROOT

CLEAN = "# café\nsystem: double_well\nlam: -0.001\nt_end: 2\ntdvp:\n  samples: 10000\n"
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def settings_of(*words):
    return fit_request(parse(list(words))[1])[0]


def from_file(content):
    path = Path("é dir/my config.yaml")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return settings_of("--config", str(path))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ENCODINGS),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("-0.001", "-1e-3"),
        CLEAN.replace("-0.001", "−0.001"),
        CLEAN.replace("-0.001", '"-1E-03"'),
        CLEAN.replace("10000", "1e4"),
        CLEAN.replace("10000", "010000"),
        CLEAN.replace("lam:", "lambda:"),
        CLEAN.replace("t_end:", "T-End:"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace(": ", ":\xa0"),
        CLEAN.replace("tdvp:\n  ", "tdvp."),
        CLEAN + "trainer:\n  strategy: ddp\n",
        "---\n" + CLEAN + "params:\nmethod: TDVP\n",
    ],
)
def test_config_variants_give_the_clean_settings(content):
    settings = from_file(content)
    assert settings == from_file(CLEAN)
    assert (settings.lam, settings.t_end, settings.tdvp.samples) == (-0.001, 2, 10_000)


@given(st.text("λψΔ−–éüßç°µÅ±²ab 1_/", min_size=1, max_size=8))
def test_text_in_unicode_comes_back_as_it_was(word):
    for text in (f"{CLEAN}out: x{word}\n", f"{word},y\n−0.5,1\n"):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32"):
            Path("file").write_bytes(text.encode(encoding))
            assert read_text(Path("file"), 1000) == text


def test_a_value_may_be_in_the_western_code_page():
    assert from_file((CLEAN + "out: résumé\n").encode("cp1252")).out == "résumé"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-0.001", "0,5"), "lam: '0,5' is ambiguous"),
        (CLEAN.replace("10000", "10.000"), "tdvp.samples: '10.000' is ambiguous"),
        (CLEAN + "lam: 2\n", "line 7: lam is given twice"),
        (CLEAN + "lambda: 2\n", "lam is given twice"),
        (CLEAN + "tolerence: 1\n", "Did you mean 'tolerance'"),
        (CLEAN + "dt: 1\n", "Did you mean 'tdvp.dt'"),
        (CLEAN.replace("-0.001", ".nan"), "lam: expected a finite number"),
        (CLEAN.replace("-0.001", "true"), "lam: expected a number"),
        (CLEAN.replace("t_end: 2", "t_end: 1:30"), "t_end: expected a number"),
        (CLEAN + "out: !!python/object/apply:os.getcwd []\n", "tags"),
        (CLEAN + "format: 2\n", "format 2"),
        (CLEAN + "params: " + "[" * 5000, "nested deeper"),
        (CLEAN + "params: &a {x: *a}", "limit"),
        (CLEAN + "#" * 2**20, "larger than the limit"),
        ("lam = 1", "key: value"),
        ("lam: [1", "not valid YAML"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_ambiguous_configs_name_file_key_and_cause(content, message):
    with pytest.raises(InputError, match=rf"my config\.yaml.*{message}"):
        from_file(content)


@pytest.mark.parametrize(
    "words",
    [
        "--lam -1e-3 --t_end 2",
        "--lam=-1e-3 --t-end=2",
        "--lambda −0.001 --T_END 2.",
        "—lam -.001 --t_end 2e0",
    ],
)
def test_flag_variants(words):
    settings = settings_of("--system", "double_well", *words.split())
    assert (settings.lam, settings.t_end) == (-0.001, 2)


def test_flags_override_a_configs_horizon():
    assert not settings_of("--config", "entropy_production", "--t_end", "1").steady
    assert settings_of("--config", "Ring_Current", "--steady", "true").t_end is None


@pytest.mark.parametrize("name", builtin_configs())
def test_builtin_configs_are_valid(name):
    assert settings_of("--config", name).system == name.rpartition("/")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit --lam nan", "lam: expected a finite"),
        ("fit --t_end -1", "t_end: input should be greater than 0"),
        ("fit --lam 0,5", "ambiguous"),
        ("fit --lam", "needs a value"),
        ("fit --lam 1 --lambda 2", "twice"),
        ("fit --method tdpv", "method"),
        ("fit --system ring_curent --lam 1 --t_end 1", "Did you mean 'ring_current'"),
        ("fit --system double_well --lam 1", "needs a horizon"),
        ("fit --system double_well --t_end 1", "lam is required"),
        ("fit --config double_well --params.nois 1", "Did you mean 'noise'"),
        ("fit --config double_well --params.noise -1", "positive semidefinite"),
        ("fit --config double_well --params.noise nan", "finite"),
        ("fit --config ring_curent", "Did you mean 'ring_current'"),
        ("fit --config heat_chain --t_end 1 --method bound", "tdvp and global"),
        ("fit --steady true --method global", "finite t_end"),
        ("fit --tdvp.samples 1e12", "Lower tdvp.samples"),
        ("fit --flow.kind realnvp --flow.width 512 --tdvp.solver dense", "tdvp.solver cg"),
        ("fit --config ring_current --flow.kind realnvp", "periodic"),
        ("fit --config ring_current --flow.kind wrapped_spline --tdvp.force strong", "splines"),
        ("fit --resume nowhere", "not a run directory"),
        ("fit --plugin none.py --system a --lam 1 --t_end 1", "does not exist"),
        ("fit stray", "unexpected argument"),
        ("sweep --system rotors --cover 1", "the lowest and the highest"),
        ("sweep --system rotors --cover [2,1]", "the lowest and the highest"),
        ("sweep --system rotors --cover [1,2] --lams 1", "not both"),
        ("sweep --system rotors --lams []", "at least one"),
        ("check nowhere", "not a run directory"),
        ("compare one", "two run directories"),
        ("fitt", "Did you mean 'fit'"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(cli, words, message):
    status, output = cli(*words.split())
    assert status == 2 and message in output and "Traceback" not in output
    assert not list(Path().rglob("*.yaml"))


@pytest.mark.parametrize(
    "text", ["[-1,0,1]", "[−1, 0, 1e0]", "(-1 0 1)", "-1,0,1", "-1; 0; 1", "-1:1:3", "[-1, 0, 1,]"]
)
def test_lambda_lists(text):
    assert sweep_request(parse(["--system", "rotors", "--lams", text])[1])[1].lams == [-1, 0, 1]


@pytest.mark.parametrize(
    "text", ["0,5", "0,5; 1,5", "[0,5 1,5]", "[0,5, 1,5]", "[1, nan]", "0:1:0.1"]
)
def test_ambiguous_lambda_lists(text):
    with pytest.raises(ValueError, match=r"ambiguous|finite|whole"):
        as_reals(text)


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from dpf_lightning.cli.main import main; main(['fit', '--help']); "
        "assert not {'torch', 'numpy', 'lightning', 'wandb'} & set(sys.modules)"
    )
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.returncode == 0 and "--tdvp.samples" in process.stdout


@pytest.mark.parametrize("name", ["tabs.json", "a.toml"])
def test_json_and_toml_are_configs(name):
    settings, _ = fit_request({"config": str(ROOT / "tests" / "sample_files" / name)})
    assert (settings.lam, settings.t_end, float(settings.params["period"])) == (0.5, 1, 6.28)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", '{"lam": 1, "lam": 2}', "lam is given twice"),
        ("a.json", "[" * 100_000, "nested deeper"),
        ("a.toml", "lam: 1", "not valid TOML"),
        ("a.yaml", "save_times: [" + "1," * 400_000 + "1]", "100,000 values"),
    ],
    ids=["twice", "deep", "toml", "many"],
)
def test_faulty_configs_of_each_kind(name, text, cause):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=cause):
        fit_request({"config": name})


def test_arithmetic_is_a_number_and_no_code():
    assert [as_real(text) for text in ("1/2", "2*pi", "-π/2", "2^-1")] == [
        0.5,
        math.tau,
        -math.pi / 2,
        0.5,
    ]
    for text in ("1/0", "9**9**9", "1-2", "2*x", "1*__import__('os')", "(-1)**0.5", "1,5/2"):
        with pytest.raises(ValueError, match="expected a number"):
            as_real(text)


def test_a_huge_dimension_is_refused_at_once():
    with pytest.raises(InputError, match="dimension 10,000,000,000"):
        Generator(10**10, lambda x: -x, 1.0)


def test_the_limits_of_a_jobs_own_cgroup_count():
    for name, limit in (
        ("job/memory.max", 7),
        ("job/step/memory.max", "max"),
        ("memory/old/memory.limit_in_bytes", 5),
    ):
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text(f"{limit}\n")
    Path("groups").write_text("0::/job/step\n4:memory:/old\n3:cpu:/other\n")
    assert sorted(cgroup_limits(Path("groups"), Path())) == [5, 7]


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's limits")
def test_ulimit_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 2**28
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (limit, limit))
    assert available_bytes() < 2**29


@pytest.mark.draws
def test_names_stay_plain_text_in_tables_and_figures():
    names, t = ["=1+1", "k$x^$", "_old"], np.arange(3.0)
    write_csv(Path("table.csv"), [{"run": name, "value": -1.0} for name in names])
    assert Path("table.csv").read_text().split()[1:] == ["'=1+1,-1.0", "k$x^$,-1.0", "_old,-1.0"]
    history = dict.fromkeys(("t", "log_z", "mean_0", "cov_trace"), t)
    figure = titled(
        comparison_figure(dict.fromkeys(names, history), [0.1] * len(names), False), names[1], 1.0
    )
    save_figure(figure, Path("figure"))
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == names
