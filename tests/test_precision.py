"""A plugin means the same in every dtype, and a Trainer's precision changes nothing."""

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision

from dpf_lightning import (
    Gaussian,
    Generator,
    GlobalModule,
    Observable,
    PluginError,
    System,
    TDVPModule,
    get_system,
    solve,
)
from dpf_lightning.model.calling import PluginFunction

from .helpers import randn

pytestmark = pytest.mark.usefixtures("no_spare_digits", "unsearched")

MATRIX = torch.tensor([[-1.0, 0.5], [0.0, -1.0]], dtype=torch.float64)


def by_index(x, t):
    f = torch.zeros(x.shape, dtype=torch.float64)
    f[..., 0], f[..., 1] = x @ MATRIX[0], x @ MATRIX[1]
    return f


def through_a_view(x, t):
    f = torch.zeros(x.shape, dtype=torch.float64)
    for i, column in enumerate(f.unbind(-1)):
        f.select(-1, i).copy_(x @ MATRIX[i]).view_as(column)
    return f


def by_adding(x, t):
    f = MATRIX.new_zeros(x.shape)
    f[..., :1] += x @ MATRIX[:1].T
    f[..., 1].add_(x @ MATRIX[1])
    return f


@pytest.mark.parametrize("drift", [by_index, through_a_view, by_adding])
def test_filling_a_new_tensor_works_in_float32(drift):
    x = randn(5, 2)
    found = PluginFunction(drift, "drift", 1)(x.float(), 0.0)
    torch.testing.assert_close(found, (x @ MATRIX.T).float())


def plane(drift):
    return System(Generator(2, drift, 1.0), Observable(lambda x, t: x[..., 1]), Gaussian([0, 0], 1))


def test_a_whole_run_in_float32():
    assert solve(plane(by_index), 1.0, steady=True, dtype="float32").scgf == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.parametrize(
    "drift", [lambda x, t: 1e7 - (x + 1e7), lambda x, t: -x * (x.dtype == torch.float64)]
)
def test_a_function_that_differs_in_float32_is_refused(drift):
    with pytest.raises(PluginError, match="drift: in float32 on cpu its values differ"):
        solve(plane(drift), 1.0, 1.0, dtype="float32")


@pytest.mark.parametrize(
    ("kind", "dtype"), [(TDVPModule, "float32"), (TDVPModule, "float64"), (GlobalModule, "float32")]
)
@pytest.mark.slow
@pytest.mark.full_size
def test_the_trainers_precision_is_ignored(kind, dtype):
    def log_z(**options):
        module = kind(get_system("ou_jarzynski"), lam=1, t_end=0.03, dtype=dtype)
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        Trainer(accelerator="cpu", max_epochs=1, **quiet, **options).fit(module)
        return module.result.log_z

    plain = log_z()
    assert plain == pytest.approx(0.0625, abs=1e-4)
    for precision in ("bf16-mixed", "bf16-true", "64-true"):
        assert log_z(precision=precision) == plain, precision
    scaler = torch.amp.GradScaler("cpu")
    mixed = MixedPrecision("16-mixed", "cpu", scaler)
    assert log_z(plugins=[mixed]) == plain and mixed.scaler is scaler


def test_either_switch_for_tf32_is_undone_for_a_run_only(monkeypatch):
    matmul, seen = torch.backends.cuda.matmul, set()

    def drift(x, t):
        seen.add(matmul.fp32_precision)
        return -x

    with monkeypatch.context() as patch:
        patch.setattr(torch.backends, "fp32_precision", "tf32")
        assert solve(plane(drift), 1.0, 0.01).status == "ok" and matmul.fp32_precision == "tf32"
    assert matmul.fp32_precision == "none"
    torch.set_float32_matmul_precision("high")
    try:
        assert solve(plane(drift), 1.0, 0.01).status == "ok"
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"ieee"}
