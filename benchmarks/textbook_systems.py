"""Textbook problems as a user would write them. Their right answers are in textbook.json."""

import math

import torch

from dpf_lightning import Absorbing, Gaussian, Generator, Observable, System, Uniform

TAU = 2 * math.pi
DISTANCE = Observable(current=lambda x, t: torch.ones_like(x))
AREA = Observable(density=lambda x, t: x[..., 0])
SQUARE = Observable(density=lambda x, t: (x**2).sum(-1))


def line(drift, diffusion, observable, initial, **more):
    return System(
        generator=Generator(dim=1, drift=drift, diffusion=diffusion, **more),
        observable=observable,
        initial=initial,
    )


def interval_occupation(
    velocity: float = 0.0, stiffness: float = 0.0, low: float = -1.0, high: float = 1.0
) -> System:
    """Time in [low, high] of drifted Brownian motion or of an Ornstein-Uhlenbeck process."""
    return line(
        lambda x, t: velocity - stiffness * x,
        0.5,
        Observable(density=lambda x, t: ((x[..., 0] > low) & (x[..., 0] < high)).to(x.dtype)),
        Gaussian(mean=[0.0], cov=0.5),
    )


def half_line_occupation(variance: float = 1e-4) -> System:
    """Time that Brownian motion spends above zero."""
    return line(
        lambda x, t: torch.zeros_like(x),
        0.5,
        Observable(density=lambda x, t: (x[..., 0] > 0).to(x.dtype)),
        Gaussian(mean=[0.0], cov=variance),
    )


def far_well_occupation(noise: float = 0.02) -> System:
    """Time in the right well of f = x - x^3, from a start in the left one."""
    return line(
        lambda x, t: x - x**3,
        noise,
        Observable(density=lambda x, t: (x[..., 0] > 0).to(x.dtype)),
        Gaussian(mean=[-1.0], cov=noise / 2),
    )


def force_pulse(height: float = 2.0, when: float = 5.0, width: float = 0.2) -> System:
    """Work as a trap moves out and back along a Gaussian pulse, from equilibrium."""

    def centre(t):
        return height * torch.exp(-(((t - when) / width) ** 2) / 2)

    def speed(t):
        return -(t - when) / width**2 * centre(t)

    return line(
        lambda x, t: centre(t) - x,
        1.0,
        Observable(density=lambda x, t: speed(t) * (centre(t) - x[..., 0])),
        Gaussian(mean=[0.0], cov=1.0),
    )


def student_start(dim: int = 8, nu: float = 2.0) -> System:
    """Free diffusion from a multivariate Student-t; O = int |x|^2 dt."""
    return System(
        generator=Generator(dim=dim, drift=lambda x, t: torch.zeros_like(x), diffusion=1.0),
        observable=SQUARE,
        initial=lambda x: -(nu + dim) / 2 * torch.log1p((x**2).sum(-1) / nu),
    )


def cosine_ring(drive: float = 0.5, noise: float = 0.05) -> System:
    """Distance travelled on a ring with V = cos x."""
    return line(lambda x, t: drive + x.sin(), noise, DISTANCE, Uniform(), periods=TAU)


def inertial_washboard(
    friction: float = 1.0, force: float = 0.5, temperature: float = 0.5
) -> System:
    """Angle and velocity; distance travelled."""

    def drift(z, t):
        x, v = z.unbind(-1)
        return torch.stack([v, force - x.sin() - friction * v], -1)

    return System(
        generator=Generator(
            dim=2, drift=drift, diffusion=[0.0, friction * temperature], periods=[TAU, None]
        ),
        observable=Observable(density=lambda z, t: z[..., 1]),
        initial=Gaussian(mean=[0.0], cov=temperature),
    )


def bit_erasure(barrier: float = 4.0, duration: float = 2.0, tilt: float = 0.5) -> System:
    """Work of a cycle in U = 4E (x^4/4 - g x^2/2 - h x): lower, tilt, raise, untilt."""
    w = math.pi / duration

    def g(t):
        return 1 - torch.sin(w * t) ** 2

    def dg(t):
        return -w * torch.sin(2 * w * t)

    def h(t):
        return tilt * torch.sin(w * t**2 / duration) ** 2

    def dh(t):
        return tilt * 2 * w * t / duration * torch.sin(2 * w * t**2 / duration)

    return line(
        lambda x, t: -4 * barrier * (x**3 - g(t) * x - h(t)),
        1.0,
        Observable(density=lambda x, t: -4 * barrier * (dg(t) * x**2 / 2 + dh(t) * x)[..., 0]),
        lambda x: -barrier * (x[..., 0] ** 2 - 1) ** 2,
    )


def breathing_trap(depth: float = 0.5, omega: float = 1.0) -> System:
    """Work with stiffness 1 + depth sin(omega t)."""
    return line(
        lambda x, t: -(1 + depth * torch.sin(omega * t)) * x,
        1.0,
        Observable(density=lambda x, t: depth * omega * torch.cos(omega * t) * x[..., 0] ** 2 / 2),
        Gaussian(mean=[0.0], cov=1.0),
        cycle=TAU / omega,
    )


def sawtooth(x):
    return (TAU * x).cos() + (2 * TAU * x).cos() / 2


def rocking_ratchet(amplitude: float = 0.5, omega: float = 1.0, noise: float = 0.1) -> System:
    """Distance travelled in a two-harmonic ratchet under a sinusoidal force."""
    return line(
        lambda x, t: sawtooth(x) + amplitude * torch.sin(omega * t),
        noise,
        DISTANCE,
        Uniform(),
        periods=1.0,
        cycle=TAU / omega,
    )


def dry_friction(width: float = 0.0, power: int = 2) -> System:
    """f = -sign(v), or -tanh(v / width); O = int v^power dt."""
    return line(
        lambda x, t: -(x / width).tanh() if width else -x.sign(),
        0.5,
        Observable(density=lambda x, t: x[..., 0] ** power),
        Gaussian(mean=[0.0], cov=0.5),
    )


def soft_wall_drift(wall: float = 100.0) -> System:
    """Brownian motion drifting towards a one-sided spring at zero; O = int x dt."""
    return line(lambda x, t: -1 + wall * (-x).relu(), 0.5, AREA, Gaussian(mean=[1.0], cov=0.05))


def square_root_rate(sigma: float = 0.1, kappa: float = 0.5, theta: float = 0.06) -> System:
    """Cox-Ingersoll-Ross short rate; Z at lam = 1 is the bond price."""
    return line(
        lambda x, t: kappa * (theta - x),
        lambda x, t: (sigma**2 / 2 * x.clamp(min=0))[..., None],
        AREA,
        Gaussian(mean=[0.05], cov=1e-6),
    )


def geometric_motion(mu: float = 0.05, sigma: float = 0.5) -> System:
    """Integral of geometric Brownian motion."""
    return line(
        lambda x, t: mu * x,
        lambda x, t: (sigma**2 / 2 * x**2)[..., None],
        AREA,
        Gaussian(mean=[1.0], cov=1e-4),
    )


def reflected_drift(dim: int = 1) -> System:
    """Brownian motion drifting against a wall at zero, from the point 1; O = int sum x dt."""
    return System(
        generator=Generator(
            dim=dim,
            drift=lambda x, t: -torch.ones_like(x),
            diffusion=0.5,
            walls=[(0.0, None)] * dim,
        ),
        observable=Observable(density=lambda x, t: x.sum(-1)),
        initial=Gaussian(mean=[1.0] * dim, cov=0.0),
    )


def stirred_box() -> System:
    """Swept area in a square with reflecting sides."""

    def turn(x, t):
        return torch.stack([-x[..., 1], x[..., 0]], -1)

    return System(
        generator=Generator(
            dim=2, drift=lambda x, t: turn(x, t) - x / 2, diffusion=0.5, walls=[(-1.0, 1.0)] * 2
        ),
        observable=Observable(current=turn),
        initial=Uniform(),
    )


def survival() -> System:
    """Z at lam = 0 is the chance that Brownian motion from 0.3 has not left (0, 1)."""
    ends = (Absorbing(0.0), Absorbing(1.0))
    return line(
        lambda x, t: torch.zeros_like(x), 0.5, AREA, Gaussian(mean=[0.3], cov=0.0), walls=[ends]
    )


def escape_squared(n: int = 2) -> System:
    """Escape from the unit ball in n dimensions, in s = r². Zero is a natural end."""
    return line(
        lambda s, t: 2 * n + 0 * s,
        lambda s, t: 4 * s,
        AREA,
        Gaussian(mean=[0.25], cov=0.01),
        walls=[(0.0, Absorbing(1.0))],
    )
