"""Where clones begin: points of the start, which a weight has tilted."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import Problem
from ..runtime.resampling import effective_fraction, systematic_resample
from ..runtime.sampling import CPU, derive_seed, random_stream

# Each clone is picked from so many points, which costs far less than its path does.
_CHOICES = 8
# A proposal reaches so far out that u means nothing there.
_LOG_NEGLIGIBLE = -60.0


class Source:
    """The start, as the points at which clones begin.

    A start that is known by its density alone `is_weighed`, if a proposal covers it well.
    Its points are then exact. Otherwise they come from one population, whose own noise stays.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._start = problem, problem.own_dynamics.start
        self.is_weighed = not (self._start.normalized or problem.horizon.is_steady)
        if self.is_weighed:
            share = effective_fraction(self._start.proposal.draw(4096, 0)[1])
            self.is_weighed = bool(share > 1 / _CHOICES)

    def drawn(
        self,
        shape: tuple[int, int],
        seed: int,
        log_weight: Callable[[Tensor], Tensor],
        like: Tensor,
        is_even: bool,
    ) -> tuple[Tensor, Tensor]:
        """Points (groups, size, dim), and weights whose sum in a group estimates <exp log_weight>.

        A weight that `is_even` is not worth a choice.
        """
        choices, points, weights = 1 if is_even and not self.is_weighed else _CHOICES, [], []
        for choice in range(choices):
            x, own = self._points(
                shape[0] * shape[1], derive_seed(seed, choice) if choice else seed
            )
            points.append((x := x.to(like)).unflatten(0, shape))
            weights.append((own.to(x.device) + log_weight(x)).view(shape))
        x, log_weights = torch.cat(points, 1), torch.cat(weights, 1).nan_to_num(-1e30, -1e30, -1e30)
        log_weights = log_weights - math.log(choices * shape[1])
        if choices == 1:
            return x, log_weights
        stream = random_stream(seed, "start", device=x.device)
        rows = systematic_resample(log_weights, stream, shape[1])
        even = log_weights.logsumexp(1, True).expand(shape) - math.log(shape[1])
        return x.gather(1, rows[..., None].expand(-1, -1, x.shape[2])), even

    def _points(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        if not self.is_weighed:
            return self._start.draw(count, seed), torch.zeros(count, device=CPU).double()
        x, log_weights = self._start.proposal.draw(count, seed)
        # The groups must not share the evenness of quasi-random points.
        order = torch.randperm(count, generator=random_stream(seed), device=CPU)
        log_weights = log_weights[order] - self._problem.start_normalizer[0]
        return x[order], log_weights.masked_fill(log_weights < _LOG_NEGLIGIBLE, -math.inf)
