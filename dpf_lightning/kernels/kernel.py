"""A function of many points, compiled from what it does to one.

`torch.compile` takes 3 to 30 seconds for a particle's step, which is as long as many a run. This
takes a fraction of one. It needs a C compiler, and without one there is simply no kernel.
"""

import ctypes
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .frame import LANES, Job
from .loops import loops_of
from .noise import Noise
from .source import Source
from .toolchain import built, compiler, toolchain
from .tracing import Tracer

Function = Callable[..., Sequence[Tensor]]
# A thread is worth waking for this many nominal seconds.
_THREAD_SECONDS = 5e-5


class Kernel:
    """Of function(*own, *shared): `own` inputs and all outputs have a row for each point.

    It is traced on the first point, and raises `Untraceable` if it cannot be. All tensors are on
    the CPU, and outputs have the precision of the first input. In memory their points come last,
    as is best for inputs too. `seconds` is the nominal cost of a point, and `slowness` says
    why it is several times that, if it is.
    """

    def __init__(self, function: Function, own: Sequence[Tensor], shared: Sequence[Tensor]) -> None:
        self._compiler, self._dtype = compiler(), own[0].dtype
        tracer, inputs = Tracer(), [part[:1] for part in own] + list(shared)
        inputs = [part.detach().clone(memory_format=torch.contiguous_format) for part in inputs]
        ids = [tracer.input(part, place >= len(own)) for place, part in enumerate(inputs)]
        outputs = tracer.run(function, *inputs)
        program, self._shapes = tracer.program, [part.shape[1:] for part in outputs]
        results = [tracer.ids(part).ravel() for part in outputs]
        loops = loops_of(program, [program.varying(part) for part in results])
        read = {loop.place for loop in loops if loop.root is None}
        draws = [one for one in tracer.draws if program.owners(one[0])[0] in read]
        self._draws = [draw for _, draw in draws]
        ids += [drawn for drawn, _ in draws]
        source = Source(program, loops, ids, self._dtype == torch.float32)
        self._text, self._table, self.seconds = source.text, source.table, source.seconds
        self._own_sizes = [part[0].numel() for part in own]
        self._shared_sizes, self._slots = [part.numel() for part in shared], source.slots
        self._exact = torch.zeros(source.shared_size, dtype=torch.float64)
        constants = torch.from_numpy(source.constants)
        self._exact[sum(self._shared_sizes) :][: len(constants)] = constants
        built(self._compiler, self._text)
        self.slowness = toolchain(self._compiler).slowness(source.functions)

    @property
    def shared_bytes(self) -> int:
        """Of the numbers that all points share in a step."""
        return len(self._exact) * self._dtype.itemsize

    def __call__(
        self, own: Sequence[Tensor], shared: Sequence[Tensor], stream: torch.Generator | None = None
    ) -> list[Tensor]:
        """The `stream` gives any random integers that the function draws."""
        return [part[0] for part in self._run(own, shared, stream, Job(steps=1))]

    def repeated(
        self,
        state: Sequence[Tensor],
        shared: Sequence[Tensor],
        steps: int,
        noise: Noise,
        stream: torch.Generator | None = None,
    ) -> list[Tensor]:
        """For a function(*state, noise, *shared) whose first outputs are the next state.

        It gives the last state, and the other outputs of every step along a new first axis. A
        shared input may likewise hold a value for each step.
        """
        job = Job(steps=steps, carried=len(state), **vars(noise))
        outputs = self._run(state, shared, stream, job)
        return [part[0] for part in outputs[: len(state)]] + outputs[len(state) :]

    def noise(self, count: int, noise: Noise) -> Tensor:
        """What `repeated` gives the points in its first step: (count, numbers)."""
        job = Job(n=max(count, LANES), carried=len(self._own_sizes) - 1, **vars(noise))
        memory = torch.empty(self._room(job), LANES, dtype=self._dtype)
        drawn = memory.new_empty(self._own_sizes[-1], job.n)
        built(self._compiler, self._text).draw(ctypes.byref(job), *_addresses(memory, drawn))
        return drawn[:, :count].T

    def _room(self, job: Job) -> int:
        """For each point of a block: the program's numbers, the state, and the noise's levels."""
        return self._slots + sum(self._own_sizes) + (job.splits + 1) * (self._own_sizes[-1] + 1)

    def _run(
        self,
        own: Sequence[Tensor],
        shared: Sequence[Tensor],
        stream: torch.Generator | None,
        job: Job,
    ) -> list[Tensor]:
        """Outputs have the shape (steps, points, ...), with one step for those that are carried."""
        count = len(own[0])
        drawn = [draw(job.steps * count, stream) for draw in self._draws]
        columns = [part.reshape(1, count, -1).mT for part in own]
        # The noise has no array, but a place.
        columns += [columns[0][:, :0]] * bool(job.carried)
        columns += [part.reshape(job.steps, count, -1).mT for part in drawn]
        if count < LANES:
            columns = [part.repeat(1, 1, LANES)[..., :LANES] for part in columns]
        columns = [part.to(self._dtype).contiguous() for part in columns]
        given, new = self._given(shared), columns[0].new_empty
        job.n, job.rows, job.room = max(count, LANES), len(given), self._room(job)
        wanted = 1 + int(job.steps * job.n * self.seconds / _THREAD_SECONDS)
        job.threads = min(torch.get_num_threads(), wanted)
        outputs = [
            new(1 if place < job.carried else job.steps, *shape, job.n)
            for place, shape in enumerate(self._shapes)
        ]
        rounded, memory = new(job.rows, len(self._exact)), new(job.threads, job.room, LANES)
        arrays = np.array([part.data_ptr() for part in (*columns, *outputs)], np.uintp)
        built(self._compiler, self._text).run(
            ctypes.byref(job),
            *_addresses(given, self._exact, rounded, memory),
            self._table.ctypes,
            arrays.ctypes,
        )
        return [part[..., :count].movedim(-1, 1) for part in outputs]

    def _given(self, shared: Sequence[Tensor]) -> Tensor:
        """The shared inputs in a row, or in one for each step."""
        parts = [one.reshape(-1, k) for one, k in zip(shared, self._shared_sizes, strict=True) if k]
        rows = max(map(len, parts), default=1)
        none = self._exact.new_empty(rows, 0)
        return torch.cat([none, *(part.expand(rows, -1) for part in parts)], 1).double()


def _addresses(*tensors: Tensor) -> list[ctypes.c_void_p]:
    return [ctypes.c_void_p(tensor.data_ptr()) for tensor in tensors]


def is_constant(function: Function, *inputs: Tensor) -> bool:
    """Whether a trace shows that no input enters any output."""
    tracer, inputs = Tracer(), tuple(part.clone() for part in inputs)
    for part in inputs:
        tracer.input(part, is_shared=False)
    try:
        results = [tracer.ids(part).ravel() for part in tracer.run(function, *inputs)]
        return all(loop.root is not None for loop in loops_of(tracer.program, results))
    except Exception:
        return False
