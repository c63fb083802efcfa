from torch import Tensor
from torch.nn.functional import pad

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("boxed_chain")
def boxed_chain(n: int = 3, length: float = 2.0) -> System:
    """Work as springs are switched on between n beads that lie between two hard walls."""

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return 2 * t * pad(x.diff(), (1, 1)).diff()

    return System(
        generator=Generator(dim=n, drift=drift, diffusion=1.0, walls=[(0.0, length)] * n),
        observable=Observable(density=lambda x, t: (x.diff() ** 2).sum(-1)),
        initial=Uniform(),
    )
