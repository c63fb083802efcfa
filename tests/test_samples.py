"""Files of samples: no row is lost or invented, and no time or index becomes a coordinate."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from dpf_lightning import Generator, InputError, Observable, Samples, System, check_system
from dpf_lightning.inputs.samples import read_samples
from dpf_lightning.model.checks import checked_dynamics
from dpf_lightning.model.dynamics import Dynamics

from .helpers import ROOT, line_system
from .test_inputs import ENCODINGS

pytestmark = pytest.mark.usefixtures("no_spare_digits")

FILES = ROOT / "tests" / "sample_files"
TRUTH = np.loadtxt(FILES / "COLVAR")[:, 1:]
SAMPLES = "0.5,-1.25\n0.001,2\n"


@pytest.mark.parametrize(
    "content",
    [
        *(("x é,y\n" + SAMPLES).encode(encoding) for encoding in ENCODINGS),
        SAMPLES.encode("utf-8-sig"),
        "Run 3 of 2024\n\nx1,x2\n" + SAMPLES + ",\n\n",
        "# comment\n" + SAMPLES.replace("\n", "\r\n"),
        SAMPLES.replace(",", ";"),
        SAMPLES.replace(",", ";").replace(".", ","),
        SAMPLES.replace(",", "\t").replace(".", ","),
        '"","x","y"\n"1",0.5,-1.25\n"2",0.001,2\n',
        '"x" "y"\n"1" 0.5 -1.25\n"2" 0.001 2\n',
        "# time x y\n0.1 0.5 -1.25\n0.3 0.001 2\n",
        "Time (ps),x,y\n0.1,0.5,-1.25\n0.3,0.001,2\n",
        SAMPLES.replace(",", "\t"),
        SAMPLES.replace(",", "   "),
        SAMPLES.replace(",", ", "),
        SAMPLES.replace("-", "−").replace("0.001", "1E-03"),
        '"0.5","-1.25"\n"0.001","2"',
    ],
)
def test_sample_file_variants(content):
    Path("é s.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read_samples(Path("é s.csv"), 2).tolist() == [[0.5, -1.25], [0.001, 2]]


@pytest.mark.parametrize(
    ("content", "dim", "message"),
    [
        ("0,5;1.5\n", 2, "line 1: '0,5' is ambiguous"),
        ("1,304;2,500\n", 2, "line 1: '1,304' is ambiguous"),
        ("0,1257\n1,304\n", 2, "line 1: '0,1257' is ambiguous"),
        (SAMPLES + "0.5\n" + SAMPLES, 2, "line 3"),
        ("x,y\n" + SAMPLES + "0.5,\n", 2, "line 4: expected a finite number"),
        ("x,y\n" + SAMPLES + "#N/A,#N/A\n", 2, "line 4: .*spreadsheet error"),
        ("".join(f"{k / 10} {k**2 % 7}.5\n" for k in range(12)), 2, "time or index"),
        ("0,5\n1,5\n", 1, "line 1: '0,5' is ambiguous"),
        ("0,5,1,5\n", 2, "line 1: expected 2 columns"),
        ("1,nan\n" + SAMPLES, 2, "line 1: expected a finite number"),
        ("1,oops\n" + SAMPLES, 2, "line 1: expected a finite number"),
        (SAMPLES + "total,mean\n", 2, "line 3"),
        ("0,1\n" + SAMPLES, 2, "header or a sample"),
        ("x,y\n", 2, "no rows"),
    ],
)
def test_ambiguous_sample_files(content, dim, message):
    Path("s.csv").write_text(content)
    with pytest.raises(InputError, match=rf"s\.csv.*{message}"):
        read_samples(Path("s.csv"), dim)


def test_npy_samples_are_never_unpickled():
    np.save("good.npy", np.eye(2))
    np.save("bad.npy", np.array([{}]), allow_pickle=True)
    assert read_samples(Path("good.npy"), 2).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(InputError, match=r"bad\.npy"):
        read_samples(Path("bad.npy"), 2)


@pytest.mark.parametrize(
    "name",
    [
        "COLVAR",
        "dist2.xvg",
        "pandas_index.csv",
        "excel_eu.csv",
        "labelled_some.csv",
        "extra_text_col.csv",
        "s.npz",
    ],
)
def test_two_coordinates(name):
    np.testing.assert_allclose(read_samples(FILES / name, 2), TRUTH, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["COLVAR1", "pandas_index_1col.csv", "pandas_series.csv", "excel_eu1_pos.csv"]
)
def test_one_coordinate_is_not_taken_for_two(name):
    np.testing.assert_allclose(abs(read_samples(FILES / name, 1)), abs(TRUTH[:, :1]))
    with pytest.raises(InputError, match=r"time or index|decimal comma"):
        read_samples(FILES / name, 2)


@pytest.mark.parametrize(
    ("name", "dim", "message"),
    [
        ("header_1_2.csv", 2, "line 1: .* header or a sample"),
        ("count_first.dat", 1, "line 1: .* count of the rows or a sample"),
        ("error_cell.csv", 2, "line 2: '#DIV/0!' is a spreadsheet error"),
        ("COLVAR", 1, r"'phi', 'psi'.*Samples\(path, columns"),
    ],
)
def test_doubtful_files_are_refused(name, dim, message):
    with pytest.raises(InputError, match=message):
        read_samples(FILES / name, dim)


@pytest.mark.parametrize("columns", [["psi"], [2], [-1], "psi"])
def test_columns_can_be_chosen(columns):
    Path("COLVAR.gz").write_bytes(gzip.compress((FILES / "COLVAR").read_bytes()))
    start = Dynamics(line_system(initial=Samples("COLVAR.gz", columns))).start
    np.testing.assert_array_equal(start.samples, TRUTH[:, 1:])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["pis"], "Did you mean 'psi'"),
        ([3], "no column 3"),
        ([1, 2], "expected 1"),
        ([1.5], "names"),
    ],
)
def test_wrong_columns_are_named(columns, message):
    with pytest.raises(InputError, match=message):
        check_system(line_system(initial=Samples(FILES / "COLVAR", columns)))


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_come_back_whole(seed):
    rng = np.random.default_rng(seed)
    dim, mark = int(rng.integers(1, 5)), str(rng.choice([",", ";", "\t", " "]))
    values = rng.normal(size=(30, dim)).round(5)
    clock, label = rng.random(2) < 0.5
    rows = [
        [f"{0.2 * k:.1f}"] * int(clock) + [f"{v:.5f}" for v in row] + ["a"] * int(label)
        for k, row in enumerate(values)
    ]
    header = [["time"] * int(clock) + [f"q{i}" for i in range(dim)] + ["tag"] * int(label)]
    text = "\n".join(mark.join(row) for row in header * int(rng.integers(2)) + rows)
    Path("s.dat").write_text(text.replace(".", ",") if mark == ";" and dim > 1 else text)
    np.testing.assert_array_equal(read_samples(Path("s.dat"), dim), values)


def test_named_columns_are_taken_with_a_note():
    Path("start.csv").write_text("v,x\n" + "\n".join(f"{a},{b}" for a, b in TRUTH))
    system = System(
        Generator(2, lambda x: -x, 1.0), Observable(lambda x: x[..., 0]), Samples("start.csv")
    )
    notes = " ".join(checked_dynamics(system, 1.0).remarks)
    assert "taken from" in notes and notes.index("'v'") < notes.index("'x'")
