from dpf_lightning import Absorbing, Gaussian, Generator, Observable, System, register


@register("first_passage")
def first_passage(velocity: float = 0.0, noise: float = 0.5, start: float = 0.3) -> System:
    """Area under a path that has not yet left (0, 1). At λ = 0, Z is the chance of that."""
    ends = (Absorbing(0.0), Absorbing(1.0))
    return System(
        generator=Generator(1, lambda x, t: velocity + 0 * x, diffusion=noise, walls=[ends]),
        observable=Observable(density=lambda x, t: x[..., 0]),
        initial=Gaussian(mean=[start], cov=0.0),
    )
