"""One system at one tilt, with its settings and the place where it runs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import normflows
import torch
from torch import Tensor

from .errors import InputError
from .flows.context import FlowContext
from .inputs.settings import COUPLING_FLOWS, Settings
from .inputs.validation import nested, validated
from .model.calling import full_precision
from .model.checks import check_placement, checked_dynamics
from .model.declarations import System
from .model.dynamics import Dynamics
from .model.ghost import with_ghost
from .runtime.reduction import Reduction
from .runtime.sampling import CPU, derive_seed
from .structure.found import Structure, find_structure
from .structure.horizon import Horizon


def split_flow(flow: Any) -> tuple[normflows.NormalizingFlow | None, Any]:
    """A `flow` argument as the user's model, if it is one, and a section of the settings."""
    return (flow, {"kind": "custom"}) if isinstance(flow, torch.nn.Module) else (None, flow)


class Problem:
    """Checks the system when made. `model` is a user's own normflows model.

    A side run serves another run, and spends next to nothing on digits beyond its tolerance.
    One that `is_swept` has a drift that carries disturbances away faster than diffusion damps them.
    """

    is_side_run = is_swept = False
    # For the total entropy production, an `UntiltedDensity`.
    untilted: Any = None

    @full_precision()
    def __init__(
        self, system: System, settings: Settings, model: normflows.NormalizingFlow | None = None
    ) -> None:
        if (model is None) == (settings.flow.kind == "custom"):
            raise InputError("flow.kind custom needs a normflows model, as in solve(flow=model)")
        self.system, self.settings, self.model = system, settings, model
        # `dynamics` is what the flow follows, and may have a ghost coordinate beside the system's.
        watched = max(settings.save_times, default=0.0)
        self.own_dynamics = checked_dynamics(system, settings.t_end, settings.steady, watched)
        self.dynamics = self.own_dynamics
        self.domain = self.dynamics.domain
        self._refuse_what_the_flow_lacks()
        if settings.flow.kind in COUPLING_FLOWS and self.dynamics.dim == 1:
            self.dynamics = Dynamics(with_ghost(system, self.dynamics), settings.t_end)
            self.dynamics.span = self.own_dynamics.span
        self._take(find_structure(self.dynamics, self.own_dynamics.protocol, settings))
        if self.own_dynamics.instants and self.horizon.cycle and not self.own_dynamics.cycle:
            raise InputError(
                "terms at instants repeat only in a declared cycle: give Generator one"
            )
        self.dtype: torch.dtype = getattr(torch, settings.dtype)
        self.device, self.reduction = CPU, Reduction()
        check_placement(self.own_dynamics, settings.t_end, self.dtype, CPU)

    def _take(self, structure: Structure) -> None:
        self.structure, self.dynamics.boundaries = structure, structure.boundaries
        self.operator = structure.operator(self.dynamics, self.settings.lam)
        self.horizon = Horizon.of(self.settings, self.own_dynamics.protocol, structure)

    def _refuse_what_the_flow_lacks(self) -> None:
        settings, dynamics = self.settings, self.dynamics
        if dynamics.instants and not (settings.method == "steered" or self._turns_to_clones):
            cause = f"method {settings.method}" if settings.method != "tdvp" else "a flow alone"
            raise InputError(
                f"{cause} cannot take an observable with terms at instants, such as the work of a "
                "jump. Use method steered, or tdvp with flow.kind auto and remove_bias true"
            )
        if settings.method == "steered":
            return
        if dynamics.start.points and settings.method != "tdvp":
            raise InputError(
                f"method {settings.method} cannot begin at a point (cov = 0). Use tdvp"
            )
        if settings.follows_boundaries or not dynamics.has_walls_or_jumps:
            return
        raise InputError(
            f"a system with {'walls' if self.domain.walls else 'a jump in its drift or current'} "
            "needs method tdvp, flow.kind auto, dtype float64 and the strong force"
        )

    @property
    def _turns_to_clones(self) -> bool:
        settings = self.settings
        return settings.method == "tdvp" and settings.remove_bias and settings.flow.kind == "auto"

    def place(self, device: torch.device, reduction: Reduction) -> None:
        """Take on the device and the ranks that a launcher has given this process."""
        self.device, self.reduction = device, reduction
        if device != CPU:
            check_placement(self.own_dynamics, self.settings.t_end, self.dtype, device)
        if reduction.size > 1:
            # Each rank has examined the system for itself, and now takes what rank 0 found.
            self._take(reduction.first(self.structure))
            self.own_dynamics.protocol.agree(reduction)

    @classmethod
    def from_keywords(cls, system: System, flow: Any, keywords: Mapping[str, Any]) -> "Problem":
        if not isinstance(system, System):
            raise InputError(f"expected a System, got {type(system).__name__}")
        model, section = split_flow(flow)
        named = {"system": system.name, "params": system.params, "flow": section}
        return cls(system, validated(nested({**named, **keywords}, "settings")), model)

    @cached_property
    def may_be_steered(self) -> bool:
        """Whether steered clones would take over from a flow that fails."""
        settings = self.settings
        return settings.remove_bias and not (settings.is_global or self.horizon.never_repeats)

    @property
    def suits_clones(self) -> bool:
        """Whether a flow that lags should soon yield to them. At walls their steps are rough."""
        dynamics = self.own_dynamics
        return self.may_be_steered and not (
            dynamics.has_walls_or_jumps or dynamics.boundaries.diverge
        )

    @cached_property
    def roughness(self) -> float:
        """The error of the answer if one time stood for a protocol that is rough in time."""
        horizon, dynamics = self.horizon, self.own_dynamics
        if not (span := horizon.end or horizon.cycle):
            return 0.0
        rate = abs(self.settings.lam) * dynamics.protocol.roughness(dynamics.density, span)
        return rate * (horizon.end or 1.0)

    def take_untilted(self, untilted: Any) -> None:
        """The observable then changes in time for as long as that density does."""
        self.untilted = untilted
        self.own_dynamics.add_system_entropy(untilted.slope, untilted.rate)
        self._take(replace(self.structure, constant_from=self.horizon.end or 0.0))

    def for_tdvp(self, **changes: Any) -> "Problem":
        """The same problem for the default method and flow."""
        return self._with(method="tdvp", **changes)

    def for_steering(self, **changes: Any) -> "Problem":
        if self.settings.method == "steered" and not changes:
            return self
        other = self._with(method="steered", **changes)
        other.is_side_run = self.is_side_run
        return other

    def _with(self, **changes: Any) -> "Problem":
        return self._under(self.settings.with_default_flow(**changes))

    def _under(self, settings: Settings) -> "Problem":
        # A start that is known by its density alone takes seconds to sample and to integrate.
        start = self.own_dynamics.start
        system = self.system if start.normalized else replace(self.system, initial=start)
        other = Problem(system, settings)
        other.place(self.device, self.reduction)
        if self.untilted is not None:
            other.take_untilted(self.untilted)
        return other

    def beside(self, lam: float, tolerance: float) -> "Problem":
        """A side run at another tilt."""
        other = self._under(self.settings.for_side_run(lam=lam, tolerance=tolerance))
        other.is_side_run = True
        return other

    @property
    def flow_context(self) -> FlowContext:
        parts = self.dynamics.domain, self.model, self.operator, self.device
        return FlowContext(self.settings, *parts, self.structure.interactions)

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
