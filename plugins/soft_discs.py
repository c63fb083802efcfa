from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("soft_discs")
def soft_discs(n: int = 8, height: float = 2.0, sharpness: float = 2.0) -> System:
    """Work as n trapped particles in the plane, ordered x₁, y₁, x₂, …, begin to repel."""

    def overlaps(r: Tensor) -> Tensor:
        squares = r.square().sum(-1)
        distances = squares[..., None] + squares[..., None, :] - 2 * r @ r.mT
        return height * (-sharpness * distances).exp()

    def drift(x: Tensor, t: Tensor) -> Tensor:
        r = x.unflatten(-1, (n, 2))
        pairs = overlaps(r)
        return 2 * sharpness * t * (pairs.sum(-1, keepdim=True) * r - pairs @ r).flatten(-2) - x

    def power(x: Tensor, t: Tensor) -> Tensor:
        return (overlaps(x.unflatten(-1, (n, 2))).sum((-1, -2)) - n * height) / 2

    return System(
        generator=Generator(dim=2 * n, drift=drift, diffusion=1.0),
        observable=Observable(density=power),
        initial=Gaussian(mean=[0.0] * (2 * n), cov=1.0),
    )
