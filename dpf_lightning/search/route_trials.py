"""Which routes a run with a horizon has missed. Clones are pulled along each, and weighed.

A trial only decides whether clones are led there. None of its figures enters an `ok` answer.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from itertools import islice

import numpy as np
from torch import Tensor

from ..runtime.sampling import derive_seed, random_stream
from .pulled import PulledClones, trial_shape
from .region import Region
from .rivals import STEP_BIAS, Rival, Trial
from .routes import distinct_routes
from .timing import dip, place_at, refined
from .weight import PathWeight, Top

_MOST_TRIALS, _TWINS = 8, 0.05
# In the times at which paths are compared: how early or late led clones may be.
_TIMING = 2
# A route whose score lies so far below the best one's cannot matter, whatever the noise adds.
_NEGLIGIBLE = 16.0
# In the action of a route: what no flow, and no plain clone, would climb over.
_BARRIER = 6.0
# Clones are led along so many routes, with scores so near the best. Noise changes one by that much.
_MOST_LEADS, _MINOR, _ROUGH = 5, 12.0, 3.0
# Of a route's gain: what noise may cost it in a narrow reward, which its score leaves out.
_LOST_GAIN = 0.25
# Beyond an ensemble's edge, its own tails may hold this many times what a Gaussian's would.
_TAILS = 30.0
# A route counts from the tolerance over this. Its trial keeps to one timing, and finds too little.
_UNDERRATED = 30.0
# Where a long wait leaves many timings, it finds less by this logarithm too. The score then tells.
_WAITING, _LUCK = 5.0, 3.0
# A route with less than this share of Z is looked for again, among up to so many times more paths.
_RARE, _MORE_PATHS = 0.03, 64


def _hoped_score(top: Top, home: Top) -> float:
    """Before it is refined, the passage to a greater gain may cost twice what it need."""
    gain = top.gain - home.gain
    return top.score + max(0.0, min(gain, gain - top.score + home.score)) / 2


def contenders(tops: list[Top]) -> list[Top]:
    """Those that may matter beside the best."""
    return [top for top in tops if _hoped_score(top, tops[0]) > tops[0].score - _NEGLIGIBLE]


def _runs_against_the_drift(weight: PathWeight, top: Top) -> bool:
    """Whether each turn round its angles crosses a barrier. Its density is then a narrow packet."""
    periods = top.x.new_tensor([period or math.inf for period in weight.domain.periods])
    turns = float(((top.x[-1] - top.x[0]) / periods).abs().floor().sum())
    return turns > 0 and top.action > 2 * _BARRIER * turns


def beyond_a_barrier(weight: PathWeight, tops: list[Top]) -> list[Rival]:
    """The routes that may matter, if any of them crosses a high barrier.

    Each one's value is ln of its share of Z, as far as the scores tell.
    """
    home = min(tops, key=lambda top: top.action)
    harder = (top for top in contenders(tops) if top.action > home.action + _BARRIER)
    is_far = any(dip(weight, home, top) > _BARRIER / 2 for top in islice(harder, _MOST_LEADS))
    if not (is_far or _runs_against_the_drift(weight, tops[0])):
        return []
    chosen = [*contenders(tops)[:_MOST_LEADS], home]
    polished = sorted((refined(weight, top) for top in chosen), key=lambda top: -top.score)
    home = min(polished, key=lambda top: top.action)
    least, lost = polished[0].score - _MINOR, _LOST_GAIN * max(0.0, polished[0].gain - home.gain)
    kept = [
        top for top in distinct_routes(weight, polished) if top.score > least - lost * (top is home)
    ]
    barriers = (min(top.action - home.action, dip(weight, home, top)) for top in kept)
    if not (_runs_against_the_drift(weight, kept[0]) or max(barriers) > _BARRIER):
        return []
    total, rivals = float(np.logaddexp.reduce([top.score for top in kept])), []
    for top in kept:
        stream = random_stream("scout")
        offsets, rates = weight.spread(top.x.expand(8, -1, -1), top.times, stream)
        farthest = int(weight.lengths(top.x - weight.centre).argmax())
        cloud = top.x[farthest] + offsets[:, farthest]
        rivals.append(
            Rival(
                top,
                cloud,
                weight.centre,
                float(rates.median(0).values.max()),
                top.score - total,
                _ROUGH,
            )
        )
    return rivals


class RouteJudge:
    """The trials of a finite run's rival routes.

    The run's own paths give about this ln Z. `regions(k)` draws up to k times as many of them as
    usual, and gives their extent at some times. `found` is the list to which the rivals of earlier
    trials are added. A run that `was_led` along routes chooses its own timing on them.
    """

    def __init__(
        self,
        weight: PathWeight,
        regions: Callable[[int], tuple[np.ndarray, list[Region]]],
        log_z: float,
        found: list[Rival],
        was_led: bool,
    ) -> None:
        self._slack = _TIMING * was_led
        self._weight, self._draw, self._log_z, self._found = weight, regions, log_z, found
        self._times, self._regions = self._drawn(1)

    def _drawn(self, multiple: int) -> tuple[np.ndarray, list[Region]]:
        times, regions = self._draw(multiple)
        return times[1:], regions[1:]

    @cached_property
    def _more(self) -> tuple[np.ndarray, list[Region]]:
        return self._drawn(_MORE_PATHS)

    def _is_a_rare_own_route(self, top: Top, value: float) -> bool:
        """One that the run has, though the first paths were too few to take it."""
        if value > self._log_z + math.log(_RARE):
            return False
        times, regions = self._more
        return (
            all(one.is_known for one in regions) and max(self._distances(top, times, regions)) <= 1
        )

    def _distances(self, top: Top, times: np.ndarray, regions: list[Region]) -> list[float]:
        slack, points = self._slack, place_at(top, times)[:, None]
        return [
            min(one.distance(point) for one in regions[max(0, number - slack) : number + slack + 1])
            for number, point in enumerate(points)
        ]

    def _farthest(self, top: Top) -> tuple[float, int, Tensor]:
        """How far out it gets, at which of the times, and where."""
        points = place_at(top, self._times)[:, None]
        distances = self._distances(top, self._times, self._regions)
        return max(distances), (number := int(np.argmax(distances))), points[number]

    def trials(self, tops: list[Top]) -> list[Trial]:
        are_known = [self._farthest(top)[0] <= 1 for top in tops]
        home = tops[are_known.index(True)] if any(are_known) else None
        others = (top for top, is_known in zip(tops, are_known, strict=True) if not is_known)
        tried = list(islice(others, _MOST_TRIALS))
        return [partial(self._tried, top, home, tried[:place]) for place, top in enumerate(tried)]

    def _has_a_failed_twin(self, top: Top, earlier: list[Top]) -> bool:
        """Images under a symmetry hold the same weight."""
        are_alike = (
            abs(top.score - one.score) + abs(top.gain - one.gain) < _TWINS for one in earlier
        )
        return not self._found and any(are_alike)

    def _is_negligible(self, score: float, home: Top | None) -> bool:
        """Beside the run's own route, or beside one that has been found."""
        most = max([self._log_z, *(rival.value for rival in self._found)])
        return home is not None and self._log_z + score - home.score < most - _NEGLIGIBLE

    def _tried(self, top: Top, home: Top | None, earlier: list[Top]) -> Rival | None:
        """Only those of its clones count that leave the run's own paths behind."""
        weight, settings = self._weight, self._weight.problem.settings
        is_hopeless = home and self._is_negligible(_hoped_score(top, home), home)
        if is_hopeless or self._has_a_failed_twin(top, earlier):
            return None
        distance, number, point = self._farthest(top := refined(weight, top))
        is_new = distinct_routes(weight, [*(one.top for one in self._found), top])[-1] is top
        if distance <= 1 or not is_new or self._is_negligible(top.score, home):
            return None
        edge = self._regions[number].edge_towards(point)
        clones = PulledClones(weight, top, trial_shape(weight), derive_seed(settings.seed, "route"))
        clones.run_to(float(self._times[number]))
        cloud = clones.particles.x
        clones.particles.reweigh((edge.distances(cloud) > 1).double().log())
        clones.run_to(top.times[-1])
        value, error, median = clones.log_z()
        tail = _TAILS * math.erfc(edge.reach / math.sqrt(2)) / 2
        share = max(tail, settings.tolerance * max(1, abs(self._log_z)) / _UNDERRATED)
        is_promising = home is not None and top.score - home.score > math.log(share * _UNDERRATED)
        least = self._log_z + math.log(share) - _WAITING * (is_promising and not self._slack)
        # If most groups never get out there, the value rests on a lucky few.
        least += _LUCK * (median < value - _NEGLIGIBLE)
        if value < least or self._is_a_rare_own_route(top, value):
            return None
        floor = median - 1 - STEP_BIAS * abs(value)
        beside = None if floor > self._log_z - math.log(share) else home
        return Rival(top, cloud, edge.centre, clones.fastest, value, error, floor, beside=beside)
