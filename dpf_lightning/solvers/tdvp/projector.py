"""Deciding how to project: samples, force, solver and shift, from what the flow's parts cost."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ...errors import InputError
from ...flows.density import Density
from ...inputs.settings import Settings
from ...model.scans.protocol import just_after
from ...model.tilt import TiltedOperator
from ...runtime.reduction import Reduction
from ...runtime.sampling import derive_seed, normal_points, random_stream, signs_like
from .gaussian import GaussianProjection
from .projection import Projection, Scheme
from .sampled import SampledProjection
from .solvers import DENSE_PARAMETERS, choose_solver
from .subspace import Subspace, SubspaceProjection

# Nominal seconds that a step may spend on the Laplacians of a flow without a closed form.
_STRONG_SECONDS = 1.0
_SAMPLE_SPACE_SHIFT = 2e-9
_PILOT_POINTS = 128


class Projector:
    """Makes the projection of L p that suits a flow and its settings."""

    def __init__(
        self, flow: Density, operator: TiltedOperator, settings: Settings, reduction: Reduction
    ) -> None:
        self.flow, self.operator = flow, operator
        self.settings, self.reduction = settings, reduction
        self._points: dict[tuple[int, int, bool], tuple[int, Tensor, Tensor | None]] = {}
        if settings.tdvp.force == "strong" and math.isinf(flow.costs.laplacian_passes):
            raise InputError(
                "tdvp.force: the strong force needs a flow with smooth derivatives, and splines "
                "or ReLU networks have none. Use weak"
            )

    def __call__(
        self,
        theta: Tensor,
        t: float,
        step: int,
        guess: Tensor | None = None,
        start: Projection | None = None,
    ) -> Projection:
        """`start` is the projection at the step's start, if this is a later stage."""
        scheme = self._scheme(theta, step)
        if self._closed_form:
            return GaussianProjection(self.flow, theta, t, self.operator, scheme)
        # K only stabilises, so that of the step's start serves.
        stiffness = None if start is None else start.stiffness
        if self._is_large:
            space = start.flow if isinstance(start, SubspaceProjection) else self._subspace(theta)
            return SubspaceProjection(space, theta, t, self.operator, scheme, stiffness)
        return SampledProjection(self.flow, theta, t, self.operator, scheme, guess, stiffness)

    @property
    def _closed_form(self) -> bool:
        tdvp = self.settings.tdvp
        return self.flow.has_exact_fisher and tdvp.force != "strong" and tdvp.solver == "auto"

    @property
    def _is_large(self) -> bool:
        """Whether steps keep to the flow's leading directions."""
        return (
            self.settings.tdvp.solver == "auto"
            and 0 < self.flow.costs.directions <= DENSE_PARAMETERS
        )

    def _subspace(self, theta: Tensor) -> Subspace:
        seed = derive_seed(self.settings.seed, "directions")
        z = normal_points(max(_PILOT_POINTS, 4 * self.flow.dim), self.flow.dim, seed).to(theta)
        return Subspace(self._quicker, theta, z, self.operator, self.reduction)

    @cached_property
    def _quicker(self) -> Density:
        return self.flow.quicker()

    @cached_property
    def _is_linear(self) -> bool:
        return self.operator.is_affine(self.operator.dynamics.start.draw(16, 0), just_after(0.0))

    def _scheme(self, theta: Tensor, step: int) -> Scheme:
        flow, tdvp, costs = self.flow, self.settings.tdvp, self.flow.costs
        memory, force, solver = 1e9 * self.settings.memory_gb, str(tdvp.force), str(tdvp.solver)
        wanted = costs.samples
        if self._closed_form:
            # Matched moments make few points exact for a linear system, and only for that.
            wanted = 256 if self._is_linear else max(256, min(4096, 2**20 // flow.dim))
        # A network would learn the noise of points that stayed the same.
        draw = step if tdvp.sampling == "random" or self._is_large else 0
        samples, points, signs = self._base_points(theta, tdvp.samples or wanted, draw)
        size = costs.directions if self._is_large else flow.size
        if self._is_large:
            force, solver = "differences" if force == "auto" else force, "dense"
        if force == "auto":
            is_cheap = samples * costs.laplacian_seconds <= _STRONG_SECONDS
            force = "strong" if is_cheap or costs.laplacian_passes <= 1 else "weak"
        if solver == "auto":
            blocks = 1 if tdvp.scheme == "euler" else (2 if signs is not None else 1 + flow.dim)
            solver = choose_solver(flow.size, blocks * samples, memory)
        holds_jacobian = not self._closed_form and (costs.explicit_jacobian or solver != "cg")
        floats = costs.floats * (1 if tdvp.scheme == "euler" else 2)
        floats += 6 * size * holds_jacobian
        chunk = max(2, int(memory / (floats * theta.element_size())))
        shift = flow.shift(theta) if tdvp.shift is None else torch.full_like(theta, tdvp.shift)
        # The Woodbury identity divides by the shift.
        least = _SAMPLE_SPACE_SHIFT if solver == "sample" and tdvp.shift is None else 0.0
        shift = shift.clamp_min(max(least, (tdvp.shift_start or 0.0) * tdvp.shift_decay**step))
        # The paper's recipe takes a network's own samples.
        is_plain = flow.is_rough and tdvp.sampling == "random"
        sampling = samples, points, signs, 1.0 if is_plain else flow.widest_temperature
        return Scheme(*sampling, force, solver, shift, chunk, tdvp, self.reduction)

    def _base_points(
        self, theta: Tensor, count: int, draw: int
    ) -> tuple[int, Tensor, Tensor | None]:
        """This rank's share of one set of points, so that the rank count changes no result."""
        key, tdvp = (count, draw, self._closed_form), self.settings.tdvp
        if key not in self._points:
            flow, seed, signs = self.flow, derive_seed(self.settings.seed, "points", draw), None
            if self._closed_form and (frame := flow.frame(theta)):
                points = frame.layer.matched_points(count, seed)
            else:
                points = normal_points(count, flow.dim, seed, theta.dtype, tdvp.sampling == "sobol")
            share = self.reduction.share(len(points))
            # One random direction of the noise stands for all, unless there are only two.
            if flow.dim > 2 and not self._closed_form:
                signs = signs_like(points, random_stream(seed, "signs"))
                if self._is_large:
                    # In mirrored pairs, what the flow misses at even orders cannot move its mean.
                    half = count // 2
                    points[-half:], signs[-half:] = -points[:half], signs[:half]
                signs = signs[share].to(theta)
            self._points = {key: (len(points), points[share].to(theta), signs)}
        return self._points[key]
