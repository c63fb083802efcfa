from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("dragged_trap")
def dragged_trap(speed: float = 1.0, stiffness: float = 1.0, temperature: float = 1.0) -> System:
    """Work done on a particle by a harmonic trap that moves at a constant speed."""
    return System(
        generator=Generator(
            dim=1, drift=lambda x, t: stiffness * (speed * t - x), diffusion=temperature
        ),
        observable=Observable(density=lambda x, t: stiffness * speed * (speed * t - x[..., 0])),
        initial=Gaussian(mean=[0.0], cov=temperature / stiffness),
    )
