"""Whether a steady run's clones have drifted away from a state that outgrows them.

Small groups lose their hold on a reward by chance, and along a free direction they never return.
"""

import torch

from ...guides.guide import Guide
from ...particles.diffusing import Particles
from ...particles.motion import fastest_rate
from ...particles.plain import Cloning, FarClones, Tick
from ...runtime.sampling import normal_points
from ...smc.runner import run_particles
from .clone_probe import STEPS, Hazard

# In the start's widths: clones that reach so far may have left it for good.
_FAR = 30.0
_POPULATIONS, _FEWEST_CLONES, _MOST_CLONES, _NUMBERS, _ROUNDS = 6, 32, 1024, 2**15, 5
_ADVICE = "In few dimensions, method tdvp can follow such a state"


def state_left_behind(guide: Guide, margin: float) -> Hazard:
    """Large plain populations from the start must not outgrow those from the run's end."""
    dynamics, plain = guide.operator.dynamics, Cloning(guide.operator, guide.t)
    domain, (centre, width) = guide.domain, guide.bulk
    size = max(_FEWEST_CLONES, min(_MOST_CLONES, _NUMBERS // (_POPULATIONS * domain.dim)))
    x = dynamics.start.draw(_POPULATIONS * size, 1).to(centre)
    origin = domain.centre(x)
    spread = dynamics.natural_variance(origin).sqrt().to(x)
    reach = spread.hypot(domain.scale(x))
    if not (((centre - origin).abs() + width) / reach)[domain.unbounded].gt(_FAR).any():
        return Hazard()
    both = torch.cat([x, guide.cloud(len(x), 2)[0].to(x)])
    clones = Particles(plain, both.view(2 * _POPULATIONS, size, -1), 0)
    # A narrow start would make every time scale look short.
    around = domain.wrap(x[:64] + spread * normal_points(64, domain.dim, 0).to(x) / 3)
    pace = max(fastest_rate(plain, around), 4 * float(clones.weight_rate.std(1).median()))
    model, dt, earlier = FarClones(guide.operator, [], bulk=(origin, reach)), 0.3 / pace, 0.0
    for round_ in range(_ROUNDS):
        before, steps = clones.log_totals(), STEPS << max(0, round_ - 1)
        model.ticks, model.spare = [Tick(guide.t, dt)] * steps, steps
        run_particles(model, clones)
        rates, usual = ((clones.log_totals() - before) / (steps * dt)).view(2, -1)
        # Those from the end share the bias of these long steps.
        gain = float(rates.mean()) - max(float(usual.mean()), guide.rate)
        noise = 3 * float((rates.var() + usual.var()) / _POPULATIONS) ** 0.5
        if round_ and gain + noise < -margin:
            return Hazard()
        # A start that only relaxes gains ever less.
        lasts, earlier = gain - noise > margin / 2 and gain + noise > 0.9 * earlier, gain
    return _hazard(clones, guide.rate, gain) if lasts else Hazard()


def _hazard(clones: Particles, rate: float, gain: float) -> Hazard:
    rates = clones.weight_rate[:_POPULATIONS].flatten()
    cause = (
        "the clones drifted away from a state near {}, where weight grows at about "
        f"{rate + gain:.3g} against their own {rate:.3g}"
    )
    return Hazard(gain, cause, clones.x[rates.argmax()].tolist(), _ADVICE)
