"""One system at one tilt, with its settings and the place where it runs."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import normflows
import torch
from torch import Tensor

from .errors import InputError
from .flows.context import FlowContext
from .inputs.settings import Settings
from .inputs.validation import nested, validated
from .memory import keep_freed_memory
from .reduction import Reduction
from .sampling import CPU, derive_seed
from .systems.calling import full_precision
from .systems.checks import check_placement, checked_dynamics
from .systems.declarations import System
from .systems.dynamics import Dynamics
from .systems.ghost import with_ghost
from .systems.interactions import Interactions, find_interactions
from .systems.modes import independent_modes
from .systems.protocol import Piece
from .systems.tilt import TiltedOperator

# A flow that couples all pairs is normalised and more precise, up to about this many couplings.
_PAIR_WEIGHTS = 100


def split_flow(flow: Any) -> tuple[normflows.NormalizingFlow | None, Any]:
    """A `flow` argument as the user's model, if it is one, and a section of the settings."""
    return (flow, {"kind": "custom"}) if isinstance(flow, torch.nn.Module) else (None, flow)


class Problem:
    """Checks the system when made. `model` is a user's own normflows model.

    A side run serves another run, and spends next to nothing on digits beyond its tolerance.
    One that `is_swept` has a drift that carries disturbances away faster than diffusion damps them.
    """

    is_side_run = is_swept = False

    @full_precision()
    def __init__(
        self, system: System, settings: Settings, model: normflows.NormalizingFlow | None = None
    ) -> None:
        if (model is None) == (settings.flow.kind == "custom"):
            raise InputError("flow.kind custom needs a normflows model, as in solve(flow=model)")
        keep_freed_memory()
        self.system, self.settings, self.model = system, settings, model
        # `dynamics` is what the flow follows, and may have a ghost coordinate beside the system's.
        self.own_dynamics = self.dynamics = checked_dynamics(system, settings.t_end)
        self.domain = self.dynamics.domain
        self._refuse_what_the_flow_lacks()
        if settings.flow.kind in ("realnvp", "wrapped_spline") and self.dynamics.dim == 1:
            self.dynamics = Dynamics(with_ghost(system, self.dynamics), settings.t_end)
        self._use(None, None)
        interactions = self._useful_interactions()
        self._use(interactions, None if interactions else self._independent_modes())
        self.dtype: torch.dtype = getattr(torch, settings.dtype)
        self.device, self.reduction = CPU, Reduction()
        check_placement(self.own_dynamics, settings.t_end, self.dtype, CPU)

    def _use(self, interactions: Interactions | None, modes: Tensor | None) -> None:
        colours = None if interactions is None else interactions.colours()
        self.interactions = interactions
        self.operator = TiltedOperator(self.dynamics, self.settings.lam, colours, modes)

    @property
    def _has_walls_or_jumps(self) -> bool:
        return bool(self.domain.walls or self.dynamics.faces.having("jump"))

    def _refuse_what_the_flow_lacks(self) -> None:
        settings, dynamics = self.settings, self.dynamics
        if dynamics.start.points and settings.method != "tdvp":
            raise InputError(
                f"method {settings.method} cannot begin at a point (cov = 0). Use tdvp"
            )
        if settings.follows_faces or not self._has_walls_or_jumps:
            return
        raise InputError(
            f"a system with {'walls' if self.domain.walls else 'a jump in its drift or current'} "
            "needs method tdvp, flow.kind auto, dtype float64 and the strong force"
        )

    def _useful_interactions(self) -> Interactions | None:
        """The system's structure, if a flow with shared weights is asked for or is the cheaper."""
        flow, dim, found = self.settings.flow, self.dynamics.dim, None
        is_large = 2 * dim * (dim - 1) > _PAIR_WEIGHTS
        may_choose = (
            flow.kind == "auto" and self.settings.method != "bound" and flow.structure != "ignore"
        )
        may_share = may_choose and is_large and not self._has_walls_or_jumps
        if flow.kind == "shared" or (may_share and not self.keeps_gaussians):
            found = find_interactions(
                self.dynamics, self._sampled_horizon, shares=flow.structure != "unshared"
            )
        if flow.kind == "shared" and found is None:
            raise InputError(
                "flow.kind shared needs sites with few neighbours or identical particles, a "
                "Gaussian or uniform start, and a constant diagonal D. Use auto"
            )
        return found

    def _independent_modes(self) -> Tensor | None:
        flow = self.settings.flow
        may_choose = flow.kind == "auto" and flow.structure != "ignore"
        if (
            not may_choose
            or self.settings.method == "bound"
            or self.dynamics.dim < 3
            or self.keeps_gaussians
        ):
            return None
        segments = self.dynamics.segments(self._sampled_horizon)
        times = [a + share * (b - a) for a, b in segments for share in (0.382, 0.941)]
        return independent_modes(self.operator, times)

    @property
    def _sampled_horizon(self) -> float:
        return self.settings.t_end or max(self.dynamics.breaks, default=0.0) * 2 or 1.0

    def place(self, device: torch.device, reduction: Reduction) -> None:
        """Take on the device and the ranks that a launcher has given this process."""
        self.device, self.reduction = device, reduction
        if device != CPU:
            check_placement(self.own_dynamics, self.settings.t_end, self.dtype, device)
        if reduction.size > 1:
            self._agree()

    def _agree(self) -> None:
        """Each rank has examined the system for itself, and now takes what rank 0 found."""
        first = self.reduction.first
        self._use(*first((self.interactions, self.operator.modes)))
        found = self._constant_from, self.keeps_gaussians, self.dynamics.faces
        self._constant_from, self.keeps_gaussians, self.dynamics.faces = first(found)
        self.own_dynamics.protocol.agree(self.reduction)

    @classmethod
    def from_keywords(cls, system: System, flow: Any, keywords: Mapping[str, Any]) -> "Problem":
        if not isinstance(system, System):
            raise InputError(f"expected a System, got {type(system).__name__}")
        model, section = split_flow(flow)
        named = {"system": system.name, "params": system.params, "flow": section}
        return cls(system, validated(nested({**named, **keywords}, "settings")), model)

    def for_tdvp(self) -> "Problem":
        """The same problem for the default method and flow."""
        flow = self.settings.flow.model_copy(update={"kind": "auto"})
        settings = self.settings.model_copy(update={"method": "tdvp", "flow": flow})
        other = Problem(self.system, settings)
        other.place(self.device, self.reduction)
        return other

    def beside(self, lam: float, tolerance: float) -> "Problem":
        """A side run at another tilt."""
        other = Problem(self.system, self.settings.for_side_run(lam=lam, tolerance=tolerance))
        other.place(self.device, self.reduction)
        other.is_side_run = True
        return other

    @property
    def flow_context(self) -> FlowContext:
        parts = self.dynamics.domain, self.model, self.operator, self.device, self.interactions
        return FlowContext(self.settings, *parts)

    def seed(self, *purpose: str | int) -> int:
        """One for this rank."""
        return derive_seed(self.settings.seed, *purpose, self.reduction.rank)

    def like(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device, self.dtype)

    def observed(self, x: Tensor) -> Tensor:
        """The system's own coordinates, on their own ranges."""
        return self.domain.wrap(x[..., : self.domain.dim])

    @cached_property
    def start_normalizer(self) -> tuple[float, float]:
        """ln ∫ exp(log_prob) of the start, and its standard error."""
        start, settings = self.dynamics.start, self.settings
        if start.normalized:
            return 0.0, 0.0
        return start.proposal.log_integral(settings.tolerance / 4, settings.seed)

    @cached_property
    def keeps_gaussians(self) -> bool:
        """Whether a Gaussian stays Gaussian: f̃ is affine and the growth rate c quadratic."""
        if self.domain.bounded or self.domain.walls:
            return False
        operator, x = self.operator, self.dynamics.start.draw(16, 0)
        line = [x + k * (x.roll(1, 0) - x) for k in range(4)]
        for start, end in self.dynamics.segments(self.settings.t_end or 1.0):
            t = start + 0.618 * (end - start)
            rates = torch.stack(
                [operator.particle_rates(p, t, operator.fields(p, t)) for p in line]
            )
            is_quadratic = rates.diff(3, 0).abs().max() <= 1e-8 * rates.abs().max()
            if not (is_quadratic and operator.is_affine(x, t)):
                return False
        return True

    def is_autonomous_after(self, t: float) -> bool:
        return t >= self._constant_from

    @cached_property
    def _constant_from(self) -> float:
        protocol = self.own_dynamics.protocol
        if not self.settings.steady and self.settings.t_end is not None:
            return protocol.last_change_before(self.settings.t_end)
        t = protocol.constant_from(self.settings.t_end)
        if math.isinf(t) and self.settings.steady:
            protocol.recognise_cycle()
        return t

    @property
    def cycle(self) -> float | None:
        """For a steady run, the period of a protocol that repeats, declared or not."""
        never_rests = self.settings.steady and math.isinf(self._constant_from)
        return self.own_dynamics.protocol.cycle if never_rests else None

    def pieces(self, t: float) -> list[Piece]:
        """The protocol's smooth pieces, from 0 to t or beyond."""
        return self.own_dynamics.protocol.pieces(*self._reach(t))

    def cuts(self, t: float) -> tuple[float, ...]:
        """The times before t at which one piece ends and the next begins."""
        return tuple(piece.start for piece in self.pieces(t)[1:] if piece.start < t)

    def protocol_details(self, t: float) -> dict[str, float]:
        """For a result: the shortest feature in time that a run up to t is sure to have seen."""
        resolution = self.own_dynamics.protocol.resolution(*self._reach(t))
        return {"time_resolution": resolution} if resolution else {}

    def _reach(self, t: float) -> tuple[float, float | None]:
        t_end = self.settings.t_end
        if self.settings.steady or t_end is None:
            return t, self._constant_from
        # The optimizer alone may be stepped on beyond the horizon.
        return (t, math.inf) if t > t_end else (t_end, None)
