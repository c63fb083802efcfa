from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("double_well")
def double_well(noise: float = 0.5, mean: float = 0.0, variance: float = 0.25) -> System:
    """Time integral of the position of a particle between two wells."""
    return System(
        generator=Generator(dim=1, drift=lambda x, t: x * (1 - x * x), diffusion=noise),
        observable=Observable(density=lambda x, t: x.squeeze(-1)),
        initial=Gaussian(mean=[mean], cov=variance),
    )
