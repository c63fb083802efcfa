"""normflows' rational-quadratic coupling, with arithmetic that suits many points and few bins."""

import math

import torch
from normflows.flows.neural_spline.coupling import PiecewiseRationalQuadraticCoupling
from torch import Tensor
from torch.nn.functional import pad, softplus

SPLINE_BOUND = 5.0
# The least width, height and slope of a bin, as in normflows.
_LEAST = 1e-3
UNIT_SLOPE = math.log(math.expm1(1 - _LEAST))


class RationalQuadratic(PiecewiseRationalQuadraticCoupling):
    """The identity beyond ±SPLINE_BOUND. Bins lie on the first axis, and no point is masked."""

    def _piecewise_cdf(
        self, inputs: Tensor, transform_params: Tensor, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        bins, logits = self.num_bins, transform_params.movedim(-1, 0).contiguous()
        sizes, slopes = logits.split([2 * bins, bins - 1])
        sizes = sizes.unflatten(0, (2, bins)).softmax(1).flatten(2)
        # A product with a triangle of ones is several times faster than `cumsum`.
        below = sizes.new_ones(bins + 1, bins).tril(-1) * (2 * SPLINE_BOUND)
        offsets = _LEAST * below.sum(1, keepdim=True) - SPLINE_BOUND
        knots = ((1 - _LEAST * bins) * below @ sizes + offsets).unflatten(2, inputs.shape)
        clamped = inputs.clamp(-SPLINE_BOUND, SPLINE_BOUND)
        index = (knots[int(inverse), 1:-1] <= clamped).sum(0)
        ends = torch.stack([index, index + 1])
        (left, right), (bottom, top) = (part.gather(0, ends) for part in knots)
        slopes = pad(slopes, (0, 0) * inputs.ndim + (1, 1), value=UNIT_SLOPE).gather(0, ends)
        first, last = _LEAST + softplus(slopes)
        width, height = right - left, top - bottom
        mean = height / width
        bend = first + last - 2 * mean
        if inverse:
            rise = clamped - bottom
            a, b = rise * bend + height * (mean - first), height * first - rise * bend
            share = 2 * mean * rise / (b + (b * b + 4 * a * mean * rise).clamp_min(0).sqrt())
        else:
            share = (clamped - left) / width
        mixed, square = share * (1 - share), share.square()
        ratio = mean / (mean + bend * mixed)
        slope = ratio.square() * (last * square + 2 * mean * mixed + first * (1 - share).square())
        beyond = inputs - clamped
        if inverse:
            return left + share * width + beyond, -slope.log()
        return bottom + width * ratio * (mean * square + first * mixed) + beyond, slope.log()
