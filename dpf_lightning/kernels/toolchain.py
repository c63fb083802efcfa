"""The C compiler, and what it and its mathematical library can do. The variable CC names it."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from .operations import BINARY_LIBRARY, LIBRARY
from .program import Untraceable

# No flag lets the compiler assume that numbers are finite, or round a quotient in another way.
_FLAGS = "-O2 -fno-math-errno -fno-trapping-math -fPIC -shared"
# These keep gcc's loops in vectors.
_GCC = "-fpeel-loops -fno-tree-sink -fno-thread-jumps -fno-tree-loop-distribute-patterns"
_GLIBC = "-nostartfiles -Wl,--no-undefined -lmvec"
_ALL = (*LIBRARY, *BINARY_LIBRARY)
# All that glibc has for vectors before 2.35, what macOS has, and what most of the noise's cost is.
_BASIC, _NOISE = ("exp", "log", "sin", "cos", "pow"), ("sin", "cos")
_APPLE = tuple(set(_ALL) - {"log", "log1p", "expm1", "tan", "erfc", "hypot"})
# The usual function of networks, for a library that lacks it.
_TANH = """static inline {real} vector_tanh{f}({real} x) {{
  const {real} size = __builtin_fabs{f}(x), square = x * x;
  const {real} far = 1 - 2 / (vector_exp{f}(size > 20 ? 40 : 2 * size) + 1);
  const {real} near = x - x * square * ({real}) (1.0 / 3) * (1 - ({real}) 0.4 * square);
  return size < (sizeof x == 4 ? 0.08f : 0.003f) ? near : __builtin_copysign{f}(far, x);
}}"""


@dataclass(frozen=True)
class Toolchain:
    """A way to build kernels, in which the library's `vectors` take many numbers at once.

    gcc knows those by their declarations, and clang by a flag.
    """

    flags: str
    vectors: tuple[str, ...] = ()

    @property
    def _has_own_tanh(self) -> bool:
        return "exp" in self.vectors and "tanh" not in self.vectors

    def declarations(self) -> str:
        lines = []
        for real, f in (("float", "f"), ("double", "")):
            for name in _ALL:
                own = f"vector_{name}{f}"
                if name == "tanh" and self._has_own_tanh:
                    lines.append(_TANH.format(real=real, f=f))
                elif name in self.vectors and _GCC in self.flags:
                    # Under their usual names, gcc would join sin and cos into a scalar call.
                    arguments = ", ".join([real] * (1 + (name in BINARY_LIBRARY)))
                    kind = '__attribute__((simd("notinbranch"), const, nothrow))'
                    lines.append(f'{real} {own}({arguments}) __asm__("{name}{f}") {kind};')
                else:
                    lines.append(f"#define {own} __builtin_{name}{f}")
        return "\n".join(lines) + "\n"

    def slowness(self, functions: Collection[str]) -> str:
        """Why a kernel that calls these is several times slower than it could be, if it is."""
        scalar = {*functions, *_NOISE} - {*self.vectors, *["tanh"] * self._has_own_tanh}
        return f"the C library has no vector form of {', '.join(sorted(scalar))}" if scalar else ""

    def build(self, command: str, text: str) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "kernel.so")
            words = ["-x", "c", "-", "-o", str(library), *f"{_FLAGS} {self.flags} -lm".split()]
            try:
                subprocess.run(
                    [*shlex.split(command), *words],
                    input=self.declarations() + text,
                    text=True,
                    capture_output=True,
                    check=True,
                )
                return ctypes.CDLL(str(library))
            except (OSError, subprocess.CalledProcessError) as error:
                lines = str(getattr(error, "stderr", error)).splitlines() or ["no message"]
                cause = next((line for line in lines if "error" in line), lines[0])
                raise Untraceable(f"the C compiler '{command}' failed: {cause}") from error


# In order of preference. Apple's clang has no threads, and on its own processors no -march=native.
_TOOLCHAINS = (
    Toolchain(f"-march=native -fopenmp {_GCC} {_GLIBC}", _ALL),
    Toolchain(f"-march=native -fopenmp {_GCC} {_GLIBC}", _BASIC),
    Toolchain(f"-march=native -fopenmp-simd -fveclib=libmvec {_GLIBC}", _BASIC),
    Toolchain("-fopenmp-simd -fveclib=Darwin_libsystem_m -Wl,-undefined,error", _APPLE),
    Toolchain(f"-march=native -fopenmp {_GCC}"),
    Toolchain("-march=native -fopenmp-simd"),
    Toolchain(""),
)


def compiler() -> str:
    return os.environ.get("CC", "cc")


@cache
def toolchain(command: str) -> Toolchain:
    """The first that builds and loads a loop over each of its vector functions, or the plainest."""
    for one in _TOOLCHAINS[:-1]:
        calls = (
            f'_Pragma("omp simd") for (int k = 0; k < 32; k++) '
            f"x[k] = vector_{name}f({'x[k], ' * (name in BINARY_LIBRARY)}x[k]);"
            for name in one.vectors
        )
        with suppress(Untraceable):
            one.build(command, f"void probe(float *x) {{ {' '.join(calls)} }}")
            return one
    return _TOOLCHAINS[-1]


@lru_cache(maxsize=256)
def built(command: str, text: str) -> Any:
    """The loaded library. Raises `Untraceable` with the compiler's complaint."""
    return toolchain(command).build(command, text)
