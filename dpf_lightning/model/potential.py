"""A potential energy, from which the force, the power and the equilibrium start follow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError, PluginError
from ..inputs.numbers import positive_real
from ..runtime.remarks import remark
from ..runtime.sampling import CPU
from .arguments import Reading, read_function
from .declarations import Observable
from .derivatives import gradient, pullback
from .forms import shaped

_EARLY = 1e-3
_working: ContextVar[list["Potential"] | None] = ContextVar("working", default=None)


class Potential:
    """U(x, t), or U(x), of shape (...) for x of shape (..., dim).

    U = Potential(lambda x, t: (1 + t) * (x**2).sum(-1) / 2)
    System(Generator(2, U.force, 1.0), U.work, U.boltzmann(1.0))
    """

    def __init__(self, energy: Callable[..., Any]) -> None:
        self._declared = energy
        self._reading: Reading | None = None

    def __call__(self, x: Tensor, t: Tensor | float = 0.0) -> Tensor:
        if self._reading is None:
            # Only now is the dimension known. The horizon never is, so the trial time is early.
            self._reading = read_function(self._declared, "Potential", 0, x.shape[-1], _EARLY)
        if self._reading.doubt:
            remark(self._reading.doubt)
        return shaped(self._reading.call(x, _as_time(t)), x, 0, "Potential")

    def force(self, x: Tensor, t: Tensor | float = 0.0) -> Tensor:
        """-∇U: the drift at unit mobility."""
        if _is_transformed():
            return -torch.func.grad(lambda y: self(y, t).sum())(x)
        is_tracked = torch.is_grad_enabled() and x.requires_grad
        with torch.enable_grad():
            x = x if is_tracked else x.detach().requires_grad_()
            slope = gradient(self(x, t), x, graph=is_tracked)
        return -slope

    def power(self, x: Tensor, t: Tensor | float = 0.0) -> Tensor:
        """∂U/∂t: the density of work. U must be continuous in t, and use torch on it."""
        if (working := _working.get()) is not None and self not in working:
            working.append(self)
        if _is_transformed():
            return torch.func.jacrev(lambda time: self(x, time))(_as_time(t))
        is_tracked = torch.is_grad_enabled() and x.requires_grad
        with torch.enable_grad():
            time = _as_time(t).detach().requires_grad_()
            try:
                energy = self(x, time)
            except RuntimeError as error:
                # If it is no fault of t's gradient, this raises it again.
                self(x, time.detach())
                raise PluginError(f"Potential: {UNSEEN_TIME}") from error
            # All points share one t. Differentiating a weighted sum by its weights parts them.
            weights = torch.ones_like(energy, requires_grad=True)
            total = pullback(energy, time, weights, graph=True)
            return gradient(total, weights, graph=is_tracked)

    @property
    def work(self) -> Observable:
        """∫ ∂U/∂t dt, and every jump of U in t: also those at t = 0 and at the horizon."""
        return Observable(density=self.power, impulses=Jumps(self))

    @property
    def heat(self) -> Observable:
        """-∫ ∇U ∘ dx: what the bath receives."""
        return Observable(current=self.force)

    def boltzmann(self, temperature: float = 1.0) -> Callable[[Tensor], Tensor]:
        """The equilibrium start at t = 0, as the log-density -U / temperature."""
        try:
            temperature = positive_real("temperature", temperature)
        except InputError as error:
            raise PluginError(str(error)) from error
        return lambda x: -self(x, 0.0) / temperature


class Jumps(NamedTuple):
    """In place of `impulses`: those of a potential, whose times a run finds for itself."""

    potential: Potential


UNSEEN_TIME = (
    "its power misses some of its change in t. Write torch.sin(t), not math.sin(t), float(t) or "
    "NumPy. For data, use a Table. Declare the times of many small jumps as breaks"
)


@contextmanager
def working_potentials() -> Iterator[list[Potential]]:
    """Collects those whose power is asked for."""
    found: list[Potential] = []
    token = _working.set(found)
    try:
        yield found
    finally:
        _working.reset(token)


def _is_transformed() -> bool:
    """Inside `vmap`, only torch.func can differentiate. Outside, autograd allows NumPy on t."""
    try:
        torch.empty(0, device=CPU).requires_grad_()
    except RuntimeError:
        return True
    return False


def _as_time(t: Tensor | float) -> Tensor:
    return t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device=CPU)
