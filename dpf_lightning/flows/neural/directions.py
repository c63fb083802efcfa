"""The few hundred directions among a network's weights in which its density changes most.

In few dimensions a layer's inputs a and gradients g each lie near a small subspace, so the products
of their principal axes span nearly all of J. These products are orthonormal, and those with the
largest Fisher information are kept.
"""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...runtime.reduction import Reduction
from ..density import Directions, Local
from .local import LocalExternal
from .taps import LinearLayer, Tap

# Biases shift and scale a density exactly, which in many dimensions is most of its motion.
_BIAS_FAVOUR = 5.0


@dataclass(frozen=True)
class _Block:
    """Of layer `number`, the directions outputs[i] ⊗ inputs[j] for the `pairs` (i, j).

    Both hold axes as rows. The last entry of an input axis is the bias's.
    """

    number: int
    outputs: Tensor
    inputs: Tensor
    pairs: Tensor

    def factors(self, tap: Tap) -> tuple[Tensor, Tensor]:
        inputs = torch.addmm(self.inputs[:, -1:], self.inputs[:, :-1], tap.inputs.T)
        return self.outputs @ tap.gradients.T, inputs

    def rows(self, tap: Tap, points: int) -> Tensor:
        outputs, inputs = self.factors(tap)
        products = outputs[self.pairs[0]].mul_(inputs[self.pairs[1]])
        return products.view(len(products), -1, points).sum(1)

    def keeping(self, kept: Tensor) -> "_Block":
        (outputs, i), (inputs, j) = (row.unique(return_inverse=True) for row in self.pairs[:, kept])
        return _Block(self.number, self.outputs[outputs], self.inputs[inputs], torch.stack([i, j]))


def _principal_axes(rows: Tensor, columns: Tensor, reduction: Reduction) -> Tensor:
    """Within the chosen columns. Rank 0's, since another device may turn degenerate ones."""
    chosen = rows[:, columns].double().nan_to_num(0.0, 0.0, 0.0)
    axes = rows.new_zeros(chosen.shape[1], rows.shape[1])
    axes[:, columns] = torch.linalg.eigh(chosen.T @ chosen).eigenvectors.T.to(rows)
    return reduction.from_first(axes)


def _blocks(number: int, layer: LinearLayer, tap: Tap, reduction: Reduction) -> list[_Block]:
    """With all their pairs. In a masked layer, outputs that see the same inputs form a block."""
    mask = torch.ones_like(layer.module.weight[:1]) if layer.mask is None else layer.mask
    patterns, kinds = mask.unique(dim=0, return_inverse=True)
    weighted, blocks = tap.inputs * tap.gradients.norm(dim=1, keepdim=True), []
    for kind, pattern in enumerate(patterns):
        members = (kinds == kind).expand(tap.gradients.shape[1])
        outputs = _principal_axes(tap.gradients, members, reduction)
        inputs = _principal_axes(weighted, pattern != 0, reduction)
        inputs = torch.block_diag(inputs, inputs.new_ones(int(layer.bias is not None), 1))
        pairs = outputs.new_ones(len(outputs), len(inputs)).nonzero().T
        blocks.append(_Block(number, outputs, inputs, pairs))
    return blocks


class LeadingDirections(Directions):
    """At most `count` of them, by the points of `local`, and every weight that no tap covers."""

    def __init__(self, local: LocalExternal, count: int, reduction: Reduction) -> None:
        self._network = network = local.network
        blocks, scores = [], []
        for number, (layer, tap) in enumerate(zip(network.layers, local.taps, strict=True)):
            assert tap is not None
            if layer.bias is not None:
                # The bias is an axis of its own, and covers the inputs' mean.
                tap = Tap(tap.inputs - tap.inputs.mean(0), tap.gradients)
            for block in _blocks(number, layer, tap, reduction):
                outputs, inputs = block.factors(tap)
                inputs = inputs * (1 + _BIAS_FAVOUR * block.inputs[:, -1:])
                blocks.append(block)
                scores.append((outputs.square() @ inputs.square().T).flatten())
        score = reduction.from_first(torch.cat(scores).nan_to_num(0.0, 0.0))
        # Behind a layer that starts at zero, weights do nothing yet.
        least = score.topk(min(count, len(score))).values[-1].maximum(1e-12 * score.max())
        kept = (score >= least).split([len(part) for part in scores])
        self._blocks = [b.keeping(k) for b, k in zip(blocks, kept, strict=True) if k.any()]
        self._sizes = [block.pairs.shape[1] for block in self._blocks]
        self._sizes += [network.shapes[place].numel() for place in network.untapped]

    def rows(self, local: Local) -> Tensor:
        local = cast(LocalExternal, local)
        taps = cast(list[Tap], local.taps)
        parts = [block.rows(taps[block.number], len(local.x)) for block in self._blocks]
        others = [local.jacobian_by(self._network.untapped)] if self._network.untapped else []
        return torch.cat([part.to(local.x) for part in parts + others])

    def expand(self, coordinates: Tensor) -> Tensor:
        network, parts = self._network, coordinates.split(self._sizes)
        pieces = [coordinates.new_zeros(shape) for shape in network.shapes]
        for block, part in zip(self._blocks, parts, strict=False):
            outputs, inputs = block.outputs.to(part), block.inputs.to(part)
            core = part.new_zeros(len(outputs), len(inputs)).index_put(tuple(block.pairs), part)
            whole = outputs.T @ core @ inputs
            places = network.layers[block.number].parameters
            for place, piece in zip(places, (whole[:, :-1], whole[:, -1]), strict=False):
                pieces[place] = pieces[place] + piece
        for place, part in zip(network.untapped, parts[len(self._blocks) :], strict=True):
            pieces[place] = part
        return torch.cat([piece.flatten() for piece in pieces])

    def project(self, vector: Tensor) -> Tensor:
        network, parts = self._network, []
        pieces = network.pieces(vector)
        for block in self._blocks:
            layer = network.layers[block.number]
            whole = pad(pieces[layer.weight], (0, 1))
            if layer.bias is not None:
                whole[:, -1] = pieces[layer.bias]
            core = block.outputs.to(vector) @ whole @ block.inputs.to(vector).T
            parts.append(core[tuple(block.pairs)])
        return torch.cat(parts + [pieces[place].flatten() for place in network.untapped])
