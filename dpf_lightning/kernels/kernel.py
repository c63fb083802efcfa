"""A function of many points, compiled from what it does to one.

`torch.compile` takes 3 to 30 seconds for a particle's step, which is as long as many a run. This
takes a fraction of one. It needs gcc and glibc's vector functions, and without them there is simply
no kernel. The variable CC names another compiler.
"""

import ctypes
import logging
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .loops import loops_of
from .program import Untraceable
from .source import LANES, Source
from .tracing import Tracer

Function = Callable[..., Sequence[Tensor]]
# No flag lets the compiler assume that numbers are finite. The last three keep loops in vectors.
_FLAGS = (
    "-O2 -march=native -fopenmp -fpeel-loops -fno-math-errno -fno-trapping-math "
    "-freciprocal-math "
    "-fno-tree-sink -fno-thread-jumps -fno-tree-loop-distribute-patterns"
)
_LINKING = "-fPIC -shared -nostartfiles -Wl,--no-undefined -lmvec -lm"
# A thread is worth waking for this many nominal seconds.
_THREAD_SECONDS = 5e-5
logger = logging.getLogger(__name__)


class Kernel:
    """Of function(*own, *shared): `own` inputs and all outputs have a row for each point.

    It is traced on the first point, and raises `Untraceable` if it cannot be. All tensors are on
    the CPU, and outputs have the precision of the first input. In memory their points come last,
    as is best for inputs too. `seconds` is the nominal cost of a point.
    """

    def __init__(self, function: Function, own: Sequence[Tensor], shared: Sequence[Tensor]) -> None:
        self._compiler, self._dtype = os.environ.get("CC", "cc"), own[0].dtype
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
        self._given, self._slots = sum(part.numel() for part in shared), source.slots
        self._exact = torch.zeros(source.shared_size, dtype=torch.float64)
        self._exact[self._given :][: len(source.constants)] = torch.from_numpy(source.constants)
        self._rounded = self._exact.to(self._dtype, copy=True)
        if _built(self._compiler, self._text) is None:
            raise Untraceable("no compiler could build it")

    def __call__(
        self, own: Sequence[Tensor], shared: Sequence[Tensor], stream: torch.Generator | None = None
    ) -> list[Tensor]:
        """The `stream` gives any random integers that the function draws."""
        count = len(own[0])
        drawn = [draw(count, stream) for draw in self._draws]
        columns = [part.reshape(count, -1).T for part in (*own, *drawn)]
        if count < LANES:
            columns = [part.repeat(1, LANES)[:, :LANES] for part in columns]
        columns, size = [part.to(self._dtype).contiguous() for part in columns], max(count, LANES)
        outputs = [columns[0].new_empty(*shape, size) for shape in self._shapes]
        if shared:
            torch.cat([part.flatten() for part in shared], out=self._exact[: self._given])
        threads = min(torch.get_num_threads(), 1 + int(size * self.seconds / _THREAD_SECONDS))
        memory = columns[0].new_empty(threads, self._slots, LANES)
        arrays = np.array([part.data_ptr() for part in (*columns, *outputs)], np.uintp)
        pointers = [part.data_ptr() for part in (self._exact, self._rounded, memory)]
        run = _built(self._compiler, self._text)
        run(*pointers, self._table.ctypes.data, arrays.ctypes.data, size, threads)
        return [part[..., :count].movedim(-1, 0) for part in outputs]


def is_constant(function: Function, *inputs: Tensor) -> bool:
    """Whether a trace proves that no input enters any output."""
    tracer, inputs = Tracer(), tuple(part.clone() for part in inputs)
    for part in inputs:
        tracer.input(part, is_shared=False)
    try:
        results = [tracer.ids(part).ravel() for part in tracer.run(function, *inputs)]
        return all(loop.root is not None for loop in loops_of(tracer.program, results))
    except Exception:
        return False


@lru_cache(maxsize=256)
def _built(compiler: str, text: str) -> Any:
    try:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "kernel.so")
            command = [*shlex.split(compiler), *_FLAGS.split(), "-x", "c", "-", "-o", str(library)]
            subprocess.run(
                command + _LINKING.split(), input=text, text=True, capture_output=True, check=True
            )
            run = ctypes.CDLL(str(library)).run
    except (OSError, subprocess.CalledProcessError) as error:
        logger.debug("no kernel: %s", getattr(error, "stderr", error))
        return None
    run.argtypes, run.restype = [ctypes.c_void_p] * 5 + [ctypes.c_long, ctypes.c_int], None
    return run
