from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("sliding_block")
def sliding_block(friction: float = 1.0, force: float = 0.0, noise: float = 0.5) -> System:
    """Twice the time integral of the kinetic energy, for a shaken block under dry friction."""
    return System(
        generator=Generator(dim=1, drift=lambda v, t: force - friction * v.sign(), diffusion=noise),
        observable=Observable(density=lambda v, t: v[..., 0] ** 2),
        initial=Gaussian(mean=[0.0], cov=0.5),
    )
