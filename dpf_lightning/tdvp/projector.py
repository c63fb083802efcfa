"""Deciding how to project: samples, force, solver and shift, from the flow's size and kind."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..errors import InputError
from ..flows.adaptive import AdaptiveFlow
from ..flows.density import Density
from ..reduction import Reduction
from ..sampling import derive_seed, matched_points, normal_points, random_stream, signs_like
from ..settings import Settings
from ..systems.protocol import just_after
from ..systems.tilt import TiltedOperator
from .projection import GaussianProjection, Projection, SampledProjection, Scheme
from .solvers import choose_solver

# The strong force costs one backward pass for each coordinate of a neural flow.
STRONG_NEURAL_DIM = 16
SHAPE_SHIFT = 2e-9
NEURAL_SHIFT = 1e-5


def default_samples(flow: Density) -> int:
    if not isinstance(flow, AdaptiveFlow):
        return 2048
    wanted = max(1024, 8 * flow.size) if flow.dim <= 2 else max(1024, 4 * flow.size)
    return min(2 ** math.ceil(math.log2(wanted)), max(8192, 2 * flow.size))


def shape_shift(flow: AdaptiveFlow, like: Tensor) -> Tensor:
    """Keeps the shape still where no sample sees it, and its rough terms stiller.

    A smaller shift lets the log-density drift in the tails until a spurious peak appears.
    """
    shift = (
        SHAPE_SHIFT
        * like.new_tensor(flow.layout.roughness) ** 2
        * min(max(1, flow.dim - 1), 10) ** 2
    )
    return shift.clamp_min(30 * torch.finfo(like.dtype).eps)


class Projector:
    def __init__(
        self, flow: Density, operator: TiltedOperator, settings: Settings, reduction: Reduction
    ) -> None:
        self.flow, self.operator = flow, operator
        self.settings, self.reduction = settings, reduction
        self._points: dict[tuple[int, int, bool], tuple[Tensor, Tensor | None]] = {}
        if settings.tdvp.force == "strong" and not flow.smooth:
            raise InputError(
                "tdvp.force: the strong force needs a flow with smooth derivatives, and splines "
                "or ReLU networks have none. Use weak"
            )

    def __call__(
        self, theta: Tensor, t: float, step: int, guess: Tensor | None = None
    ) -> Projection:
        scheme = self.scheme(theta, step)
        if scheme.solver == "gaussian":
            assert isinstance(self.flow, AdaptiveFlow)
            return GaussianProjection(self.flow, theta, t, self.operator, scheme)
        return SampledProjection(self.flow, theta, t, self.operator, scheme, guess)

    @property
    def _closed_form(self) -> bool:
        tdvp = self.settings.tdvp
        is_gaussian = self.flow.is_gaussian
        return is_gaussian and tdvp.force != "strong" and tdvp.solver == "auto"

    @property
    def samples(self) -> int:
        flow, requested = self.flow, self.settings.tdvp.samples
        if not self._closed_form:
            return requested or default_samples(flow)
        assert isinstance(flow, AdaptiveFlow)
        modes = flow.affine.modes
        least = 2 * (flow.dim if modes is None else 4 * modes.shape[1]) + 16
        # Matched moments make few points exact for a linear system, and only for that.
        plenty = 256 if self._is_linear else max(256, min(4096, 2**20 // flow.dim))
        return max(requested or plenty, least)

    @cached_property
    def _is_linear(self) -> bool:
        return self.operator.is_affine(self.operator.dynamics.start.draw(16, 0), just_after(0.0))

    def scheme(self, theta: Tensor, step: int) -> Scheme:
        flow, tdvp = self.flow, self.settings.tdvp
        adaptive, memory = isinstance(flow, AdaptiveFlow), 1e9 * self.settings.memory_gb
        points, signs = self._base_points(theta, step if tdvp.sampling == "random" else 0)
        force: str = tdvp.force
        if force == "auto":
            strong = adaptive or (flow.smooth and flow.dim <= STRONG_NEURAL_DIM)
            force = "strong" if strong else "weak"
        solver: str = "gaussian" if self._closed_form else tdvp.solver
        if solver == "auto":
            blocks = 1 if tdvp.scheme == "euler" else (2 if signs is not None else 1 + flow.dim)
            solver = choose_solver(flow.size, blocks * self.samples, memory)
        holds_jacobian = solver != "gaussian" and (adaptive or solver != "cg")
        floats = flow.floats_per_point() * (1 if tdvp.scheme == "euler" else 2)
        floats += 6 * flow.size * holds_jacobian
        chunk = max(2, int(memory / (floats * theta.element_size())))
        heat = flow.widest_heat
        shift = self._shift(theta, step)
        return Scheme(points, signs, heat, force, solver, shift, chunk, tdvp, self.reduction)

    def _shift(self, theta: Tensor, step: int) -> Tensor:
        flow, tdvp = self.flow, self.settings.tdvp
        shift = torch.full_like(theta, tdvp.shift or NEURAL_SHIFT)
        if isinstance(flow, AdaptiveFlow) and tdvp.shift is None:
            # The affine layer has no flat direction, and its F shrinks as the density widens.
            shift[: flow.affine.size] = SHAPE_SHIFT if tdvp.solver == "sample" else 1e-30
            shift[flow.affine.size :] = shape_shift(flow, theta)
        return shift.clamp_min((tdvp.shift_start or 0.0) * tdvp.shift_decay**step)

    def _base_points(self, like: Tensor, draw: int) -> tuple[Tensor, Tensor | None]:
        """This rank's share of one set of points, so that the rank count changes no result."""
        key = (self.samples, draw, self._closed_form)
        if key not in self._points or self._points[key][0].device != like.device:
            flow, seed = self.flow, derive_seed(self.settings.seed, "points", draw)
            if self._closed_form:
                assert isinstance(flow, AdaptiveFlow)
                points = matched_points(self.samples, flow.dim, seed, flow.affine.modes)
            else:
                quasi = self.settings.tdvp.sampling == "sobol"
                points = normal_points(self.samples, flow.dim, seed, like.dtype, quasi)
            share = self.reduction.share(len(points))
            signs = None
            if flow.dim > 2 and not self._closed_form and self.settings.tdvp.scheme != "euler":
                signs = signs_like(points, random_stream(seed, "signs"))[share].to(like)
            self._points = {key: (points[share].to(like), signs)}
        return self._points[key]
