"""Every method and flow under CUDA's rules on mixing devices. No kernel of a GPU is run."""

import numpy as np
import pytest
import torch

from dpf_lightning import solve
from dpf_lightning.placing import placed
from dpf_lightning.training.result import headline

from .helpers import line_system
from .simulated_gpu import GPU, fake_cuda, stats

pytestmark = pytest.mark.usefixtures("no_spare_digits")

SMALL_NETWORK = {"kind": "realnvp", "layers": 2, "width": 3, "pretrain_steps": 2}
TABLE = line_system(lambda x, t: -np.interp(t, [0, 1], [1, 2]) * x @ np.eye(1))
CASES = {
    "adaptive": ("maier_stein", 0.02, {}),
    "steady, on a circle": ("ring_current", None, {}),
    "shared": ("phi4_ring", 0.01, {}),
    "walls": ("first_passage", None, {}),
    "neural": ("maier_stein", 0.002, {"flow": SMALL_NETWORK, "tdvp": {"dt": 1e-3, "samples": 64}}),
    "global": ("double_well", 0.02, {"method": "global"}),
    "bound": ("double_well", 0.02, {"method": "bound"}),
    "NumPy on t, in float32": (TABLE, 0.01, {"dtype": "float32"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_run_obeys_the_devices_rules_and_agrees_with_the_cpu(name):
    system, t_end, settings = CASES[name]
    settings = {"steady": t_end is None, "tolerance": 0.2, **settings}
    stats.clear()
    with fake_cuda():
        result = solve(system, 1.0, t_end, **settings)
    value, error = headline(solve(system, 1.0, t_end, **settings))
    assert result.status == "ok" and stats["upload"] > 0
    assert abs(headline(result)[0] - value) <= error + 1e-6


def test_a_constant_is_uploaded_once_until_it_changes():
    constant = torch.ones(3)
    with fake_cuda():
        like = torch.zeros(3, dtype=torch.float64, device=GPU)
        assert placed(constant, like) is placed(constant, like)
        constant += 1
        assert (placed(constant, like) + like).tolist() == [2, 2, 2]
