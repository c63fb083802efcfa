"""Everything that is found about a system before a run, found once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..coordinates.boundaries import Boundaries
from ..errors import InputError
from ..inputs.settings import Settings
from ..model.dynamics import Dynamics
from ..model.scans.protocol import Protocol, just_after
from ..model.tilt import TiltedOperator
from .flat import flat_directions
from .interactions import Interactions, find_interactions
from .modes import independent_modes

# A flow that couples all pairs is normalised and more precise, up to about this many couplings.
_PAIR_WEIGHTS = 100


@dataclass(frozen=True)
class Structure:
    """Plain values, so that ranks can agree on them in one exchange.

    Attributes:
        boundaries: Walls, natural ends, jumps and bends.
        keeps_gaussians: Whether f̃ is affine and the growth rate c quadratic.
        interactions: Sites or identical particles, if shared weights are asked for or cheaper.
        modes: Axes on which the system comes apart, if a flow can use them.
        flat: Directions along which nothing changes, if it matters.
        constant_from: The time after which the protocol rests. It may be infinite.
        cycle: For a steady run, the period of a protocol that repeats, declared or not.
    """

    boundaries: Boundaries
    keeps_gaussians: bool
    interactions: Interactions | None
    modes: Tensor | None
    flat: Tensor | None
    constant_from: float
    cycle: float | None

    def operator(self, dynamics: Dynamics, lam: float) -> TiltedOperator:
        """One that uses the structure for cheap divergences."""
        colours = None if self.interactions is None else self.interactions.colours()
        return TiltedOperator(dynamics, lam, colours, self.modes)


def needs_clones(dynamics: Dynamics, settings: Settings) -> bool:
    """Whether no flow is tried. Up to a horizon, one takes the total entropy as a current."""
    is_current = dynamics.instants.are_open and not settings.steady
    return settings.method == "steered" or (bool(dynamics.instants) and not is_current)


def find_structure(dynamics: Dynamics, protocol: Protocol, settings: Settings) -> Structure:
    operator = TiltedOperator(dynamics, settings.lam)
    keeps_gaussians = _keeps_gaussians(operator, max(settings.t_end or 1.0, dynamics.span))
    flow, dim = settings.flow, dynamics.dim
    is_steered = needs_clones(dynamics, settings)
    may_choose = flow.kind == "auto" and settings.method != "bound" and flow.structure != "ignore"
    may_choose &= is_steered or not keeps_gaussians
    span = settings.t_end or max(dynamics.breaks, default=0.0) * 2 or 1.0
    span = max(span, dynamics.span) if settings.steady else span
    interactions = modes = flat = None
    is_large = 2 * dim * (dim - 1) > _PAIR_WEIGHTS
    may_share = is_steered or _suits_a_shared_flow(dynamics)
    if may_share and (flow.kind == "shared" or (may_choose and is_large)):
        interactions = find_interactions(dynamics, span, flow.structure != "unshared", is_steered)
    if flow.kind == "shared" and interactions is None:
        raise InputError(
            "flow.kind shared needs sites with few neighbours or identical particles, a "
            "Gaussian or uniform start, and a constant diagonal D. Use auto"
        )
    times = [a + share * (b - a) for a, b in dynamics.segments(span) for share in (0.382, 0.941)]
    if may_choose and interactions is None and dim >= 3:
        modes = independent_modes(operator, times)
    if is_steered or (settings.steady and not keeps_gaussians):
        flat = flat_directions(dynamics, [*times[:6], *times[6:][-2:]])
    in_time = _rest_and_cycle(protocol, settings)
    return Structure(dynamics.boundaries, keeps_gaussians, interactions, modes, flat, *in_time)


def _suits_a_shared_flow(dynamics: Dynamics) -> bool:
    noise = dynamics.diffusion(dynamics.start.draw(3, 1), just_after(0.0))
    is_plain = dynamics.start.normal is not None and noise.values.ndim == 1
    return is_plain and not dynamics.has_walls_or_jumps


def _keeps_gaussians(operator: TiltedOperator, t_end: float) -> bool:
    dynamics = operator.dynamics
    if dynamics.domain.bounded or dynamics.domain.walls:
        return False
    x = dynamics.start.draw(16, 0)
    line = [x + k * (x.roll(1, 0) - x) for k in range(4)]
    for start, end in dynamics.segments(t_end):
        t = start + 0.618 * (end - start)
        rates = torch.stack([operator.particle_rates(p, t, operator.fields(p, t)) for p in line])
        is_quadratic = rates.diff(3, 0).abs().max() <= 1e-8 * rates.abs().max() < math.inf
        if not (is_quadratic and operator.is_affine(x, t)):
            return False
    return True


def _rest_and_cycle(protocol: Protocol, settings: Settings) -> tuple[float, float | None]:
    if settings.t_end is not None and not settings.steady:
        return protocol.last_change_before(settings.t_end), None
    if math.isfinite(rest := protocol.constant_from(settings.t_end)):
        return rest, None
    protocol.recognise_cycle()
    return rest, protocol.cycle
