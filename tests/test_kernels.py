"""Kernels against the torch code that they were traced from."""

import ctypes
import math
import pickle
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest
from torch.nn import functional

from dpf_lightning import Potential
from dpf_lightning.kernels import toolchain
from dpf_lightning.kernels.kernel import Kernel
from dpf_lightning.kernels.noise import Noise
from dpf_lightning.kernels.operations import LIBRARY
from dpf_lightning.kernels.program import Untraceable
from dpf_lightning.runtime.sampling import normal_points, random_stream, signs_like

pytestmark = pytest.mark.skipif(not shutil.which(toolchain.compiler()), reason="needs a C compiler")
MATRIX = normal_points(6, 6, 3).tril()
ORDER = torch.tensor([4, 4, 0, 2])


def written_in_place(x, t):
    y = torch.ones_like(x)
    y[:, ::2] = x[:, 1::2] * t
    y[:, 1].mul_(x[:, 0]).add_(x[:, 2], alpha=3)
    y.view(-1, 2, 3)[:, 1, 2] = 7
    y[:, ORDER[1:]] += x[:, :3]
    return y


def pair_energy(x, t):
    r = x.unflatten(-1, (3, 2))
    squares = (r[:, :, None] - r[:, None]).square().sum(-1)
    return (t * (-squares).exp()).sum((1, 2)) + x[:, ORDER].tanh().sum(1) + x.abs().sigmoid()[:, 0]


POTENTIAL = Potential(pair_energy)
FUNCTIONS = {
    "library": lambda x, t: [getattr(x.sin().abs() * 0.9 + 0.01, name)() for name in LIBRARY],
    "powers": lambda x, t: [
        *(x.abs() ** power for power in (0, 1, 2, 3, -2, 0.5, -1.5, 0.3, t)),
        2**x,
        x.atan2(t),
        x.hypot(t),
    ],
    "arithmetic": lambda x, t: [
        *(1 - x, x / t, 2 / x, -x, x % 0.7, x % -t, x.fmod(0.7), x.abs().rsqrt(), x.sign()),
        *(x.round(), x.floor(), x.ceil(), x.long() * t, x.div(0.3, rounding_mode="floor")),
        *(x.addcmul(x, t, value=2), x.addcdiv(x, t), x.lerp(x * x, 0.2), x.sub(t, alpha=2)),
    ],
    "choices": lambda x, t: [
        *(x.clamp(-0.5, 1), x.clamp(max=t), x.relu(), x.maximum(-x), functional.softplus(30 * x)),
        torch.where((x > 0) & ~(x >= t) | (x == 2), x, 0.3),
        *(x.log().nan_to_num(2.0), x.log().clamp_min(0), (x / 0).nan_to_num(0.0, 1.0, -3.0)),
    ],
    "moves": lambda x, t: [
        *(x.roll(2, 1), x.flip(1), x[:, ORDER], x.repeat(1, 2), x.diag_embed().tril(), x.diff()),
        functional.pad(x, (1, 2), value=3.0).cos(),
        functional.pad(x[:, None], (1, 1), mode="circular"),
        torch.stack([x[:, 0], t.expand(len(x)), x.new_ones(len(x))], 1).exp(),
        written_in_place(x, t),
    ],
    "folds": lambda x, t: [
        *(x @ MATRIX.to(x), x @ MATRIX[2].to(x), x.mean(1), x.cumsum(1), x.prod(1), x.amin(1)),
        *(x.softmax(1), x.logsumexp(1), x.norm(dim=1), x[:, :3].cross(x[:, 3:], dim=1)),
        functional.linear(x, MATRIX.to(x) * t, MATRIX[5].to(x)),
        functional.pad(x, (1, 1), value=0.5).amax(1),
        x.index_add(1, ORDER, x[:, :4] ** 2),
    ],
    "autograd": lambda x, t: [POTENTIAL.force(x, t), POTENTIAL.power(x, t)],
}


def time(t):
    return torch.tensor(t, dtype=torch.float64)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("dtype", "slack"), [(torch.float32, 3e-5), (torch.float64, 1e-12)])
def test_a_kernel_gives_what_torch_does_at_other_points_and_times(name, dtype, slack):
    function, x = FUNCTIONS[name], normal_points(77, 6, 0).to(dtype)
    function(x, time(0.3))
    kernel = Kernel(function, [x], [time(0.3)])
    for points in (x, x[:5]):
        pairs = zip(kernel([points], [time(0.8)]), function(points, time(0.8)), strict=True)
        for found, expected in pairs:
            torch.testing.assert_close(
                found, expected.to(dtype), rtol=slack, atol=slack, equal_nan=True
            )


def test_time_keeps_its_precision_and_threads_change_nothing():
    x = normal_points(4099, 6, 0).float()
    kernel = Kernel(lambda x, t: [x.exp().sin() * (t < 0.5)], [x], [time(0.1)])
    assert not kernel([x], [time(0.5)])[0].any()
    threads, found = torch.get_num_threads(), []
    for count in (1, 2):
        torch.set_num_threads(count)
        found += kernel([x.repeat(8, 1)], [time(0.5 - 1e-12)])
    torch.set_num_threads(threads)
    assert found[0].all() and torch.equal(*found)


def walk(x, noise, t):
    return [x * t + noise, noise]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_steps_at_once_are_the_single_ones_with_the_same_noise(dtype):
    x, times = normal_points(45, 3, 0).to(dtype), time([0.3, 0.5, 0.7, 0.9, 1.1])
    kernel = Kernel(walk, [x, x], [time(0.1)])
    last, noises = kernel.repeated([x], [times], 5, Noise(7, 3, 2))
    for step, t in enumerate(times):
        noise = kernel.noise(45, Noise(7, 3 + step, 2))
        torch.testing.assert_close(noises[step], noise)
        x = kernel([x, noise], [t])[0]
    torch.testing.assert_close(last, x)


def test_a_kernels_noise_is_normal_and_independent_and_its_bridges_add_up():
    x = torch.zeros(50_000, 3)
    kernel = Kernel(walk, [x, x], [time(1.0)])
    ends, noises = zip(
        *(kernel.repeated([x], [time(1.0)], 2 << k, Noise(5, 0, k)) for k in range(3)), strict=True
    )
    for k in (1, 2):
        torch.testing.assert_close(ends[k] / 2 ** (k / 2), ends[0], atol=1e-5, rtol=0)
    other = kernel.noise(len(x), Noise(6, 0, 2))
    rows = torch.cat([noises[2].mT.flatten(0, 1), other.T, noises[2][0].roll(1, 0).T]).double()
    assert kstest(rows[:27].flatten(), "norm").pvalue > 1e-3
    for values in (rows, rows.square()):
        assert (values.corrcoef() - torch.eye(len(rows))).abs().max() < 5 / len(x) ** 0.5


@pytest.mark.parametrize("shape", [(1, 9), (7, 20), (40, 33)])
def test_products_with_a_shared_matrix_are_right_at_any_shape(shape):
    x, matrix = normal_points(40, shape[1], 0), normal_points(*shape, 1, quasi=False)
    kernel = Kernel(lambda x, matrix: [x @ matrix.T @ matrix], [x], [matrix.flip(0)])
    torch.testing.assert_close(kernel([x], [matrix])[0], x @ matrix.T @ matrix)


def test_random_signs_come_from_the_same_stream():
    stream, x = random_stream(0), normal_points(40, 6, 0)
    kernel = Kernel(lambda x: [x * signs_like(x, stream)], [x], [])
    assert torch.equal(kernel([x], [], random_stream(5))[0], x * signs_like(x, random_stream(5)))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: x if t < 1 else -x,
        lambda x, t: x * math.sin(t),
        lambda x, t: x * float(np.interp(t, [1, 2], [3, 4])),
        lambda x, t: x * torch.tensor([t, 1, 1, 1, 1, 1]),
        lambda x, t: x * torch.Tensor([1 + t]),
        lambda x, t: x * torch.FloatTensor([t]),
        lambda x, t: x * torch.DoubleTensor([t]),
        lambda x, t: x * torch.asarray([t]),
        lambda x, t: x * torch.tensor(data=[[t]]),
        lambda x, t: x * x.new([t]),
        lambda x, t: x * x.new_tensor([t]),
        lambda x, t: x * float(f"{t}"),
        lambda x, t: x * pickle.loads(pickle.dumps(t)),
        lambda x, t: x * ctypes.c_double.from_address(t.data_ptr()).value,
        lambda x, t: x.view(torch.int64) * 1.0,
        lambda x, t: x.half(),
        lambda x, t: (x > 0).to(torch.uint8) - 1,
        lambda x, t: x + len(x[x > 30]),
        lambda x, t: x + x.masked_select(x > 30).sum(),
        lambda x, t: x.index_put(torch.where(x > 30), t),
        lambda x, t: x + len(x.round().unique()),
        lambda x, t: x @ MATRIX.to_sparse(),
        lambda x, t: torch.from_numpy(np.sin(x.numpy())),
        lambda x, t: x + torch.randn_like(x),
        lambda x, t: x.sort().values,
        lambda x, t: MATRIX[0][x.abs().long().clamp_max(5)],
        lambda x, t: torch.fft.irfft(torch.fft.rfft(x) * 2),
        lambda x, t: torch.add(x, x, out=torch.empty_like(x)),
    ],
)
def test_what_cannot_be_followed_is_refused_and_never_taken_for_a_constant(function):
    with pytest.raises(Untraceable):
        Kernel(lambda x, t: [function(x, t)], [normal_points(4, 6, 0)], [time(0.3)])


def test_an_unknown_operation_matters_only_if_it_is_needed():
    x = normal_points(4, 6, 0)
    assert torch.equal(Kernel(lambda x: [(x.sort(), -x)[1]], [x], [])([x], [])[0], -x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_remainders_and_quotients_are_exact_at_multiples(dtype):
    def function(x):
        sizes = (0.1, 0.7, -0.3, 3.0, 49.0, 2 * math.pi)
        return [part for b in sizes for part in (x % b, x.fmod(b), x // b, (x / b).floor())]

    counts = torch.arange(-200, 200, dtype=dtype)[:, None]
    x = counts * counts.new_tensor([0.1, 0.7, 0.3, 3.0, 49.0, 2 * math.pi])
    for found, expected in zip(Kernel(function, [x], [])([x], []), function(x), strict=True):
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(("dtype", "depth"), [(torch.float32, 110.0), (torch.float64, 760.0)])
def test_an_exponential_underflows_to_zero(dtype, depth):
    x = -depth - normal_points(4, 1, 0).abs().to(dtype)
    small, ratio = Kernel(lambda x: [x.exp(), x.exp() / (2 * x).exp()], [x], [])([x], [])
    assert not small.any() and ratio.isnan().all()


@pytest.mark.parametrize("number", range(len(toolchain._TOOLCHAINS)))
@pytest.mark.parametrize("command", ["gcc", "clang"])
def test_every_toolchain_that_builds_gives_what_torch_does(command, number, monkeypatch):
    """Among them are those of an old glibc, and of a system with no vector functions at all."""
    one = toolchain._TOOLCHAINS[number]
    try:
        one.build(command, "void nothing(void) {}")
    except Untraceable as error:
        pytest.skip(str(error))
    monkeypatch.setattr(toolchain, "_TOOLCHAINS", toolchain._TOOLCHAINS[number:])
    monkeypatch.setenv("CC", f"{command} -DTOOLCHAIN={number}")
    for dtype, slack in ((torch.float32, 3e-6), (torch.float64, 1e-12)):
        x = (normal_points(64, 6, 0) * torch.logspace(-5, 2, 64)[:, None]).to(dtype)

        def function(x, t):
            return [x.tanh() / x, x % 0.7, *FUNCTIONS["library"](x, t)]

        kernel = Kernel(function, [x], [time(0.3)])
        for found, expected in zip(kernel([x], [time(0.3)]), function(x, 0), strict=True):
            torch.testing.assert_close(found, expected, rtol=slack, atol=slack)
    assert ("erf" in kernel.slowness) == (
        "erf" not in toolchain.toolchain(toolchain.compiler()).vectors
    )


def selected(a, b, t):
    a, chosen = a.clone(), torch.where(b > 3)
    a[chosen] -= b[chosen]
    return a


def masked(a, b, t):
    a = a.clone()
    a[b < -3] = 1.0
    return a


def shifted_in_place(a, b, t):
    a = a.clone()
    a[:, 1:].addcmul_(b[:, :-1], t).clamp_(max=50)
    return a


# Each takes two values of shape (n, 6) and the time, and gives a third. Some cannot be traced.
STEPS = [
    *(lambda a, b, t, name=name: getattr(a, name)() for name in (
        "sin", "cos", "tanh", "atan", "asinh", "erf", "abs", "neg", "sigmoid", "relu", "sign",
        "floor", "ceil", "round", "trunc", "frac", "square", "sinc", "signbit", "isfinite",
    )),
    *(lambda a, b, t, name=name: getattr(a, name)(b) for name in (
        "add", "sub", "mul", "maximum", "minimum", "hypot", "logaddexp", "copysign", "fmax", "lt",
    )),
    *(lambda a, b, t, name=name: getattr(functional, name)(a) for name in (
        "softplus", "gelu", "silu", "elu", "leaky_relu", "hardtanh", "logsigmoid", "normalize",
    )),
    lambda a, b, t: a * t - b / (1 + t),
    lambda a, b, t: a % 0.7 + b // 1.3 + a.fmod(2),
    lambda a, b, t: (-a.square()).exp() + b.abs().log1p(),
    lambda a, b, t: a.where((b > t) | (b < -4), b.roll(1, 1)),
    lambda a, b, t: a.clamp(b - 1, b + t).lerp(b, 0.3),
    lambda a, b, t: a @ MATRIX + b.mean(1, True),
    lambda a, b, t: torch.einsum("ni,nj,ij->ni", a, b.tanh(), MATRIX),
    lambda a, b, t: a.softmax(1) * b.logsumexp(1, True),
    lambda a, b, t: a.cumsum(1) - b.flip(1),
    lambda a, b, t: a - b.amax(1, True) + b.min(1, True).values,
    lambda a, b, t: a + b.std(1, keepdim=True) + b.norm(1, 1, True),
    lambda a, b, t: a + (b > 3).sum(1, True) + (b > 5).any(1, True),
    lambda a, b, t: a + b.sum(1, True, dtype=torch.int64) + b.int() * 2,
    lambda a, b, t: torch.cat([a[:, :2], b[:, ORDER]], 1),
    lambda a, b, t: a.gather(1, b.argsort(1)),
    lambda a, b, t: a.masked_fill(b > 4, 2.0).view(-1, 2, 3).mT.flatten(1),
    lambda a, b, t: a + functional.conv1d(b[:, None], MATRIX[5, :3].view(1, 1, 3), padding=1)[:, 0],
    lambda a, b, t: a * torch.Tensor([1 + t]),
    lambda a, b, t: a * torch.as_tensor(t).sin() + torch.stack([t, 1 - t]).repeat(3),
    lambda a, b, t: a + torch.full_like(a, t) if t > 1 else a,
    lambda a, b, t: a + torch.as_tensor(np.tanh(b.numpy())),
    selected, masked, shifted_in_place,
]  # fmt: skip


@settings(max_examples=120)
@given(
    st.lists(
        st.tuples(*(st.integers(0, n) for n in (len(STEPS) - 1, 2, 2))), min_size=1, max_size=5
    )
)
def test_a_random_plugin_is_refused_or_repeated_at_far_points_and_times(recipe):
    def plugin(x, t):
        values = [x, x.flip(1) * 1.3, x]
        for step, a, b in recipe:
            values.append(STEPS[step](values[-1 - a], values[-1 - b], t).double())
        return values[3:]

    near = 0.1 * normal_points(64, 6, 0, quasi=False)
    try:
        kernel = Kernel(plugin, [near], [time(0.3)])
    except Untraceable:
        return
    x = normal_points(64, 6, 1, quasi=False) * torch.logspace(-1, 1.5, 64)[:, None]
    for t in (time(0.01), time(37.1)):
        for found, expected in zip(kernel([x], [t]), plugin(x, t), strict=True):
            torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7, equal_nan=True)
