"""The peer: plain cloning as a physicist would write it in C. It needs gcc.

It takes Heun's steps in float32, vectorised over blocks of clones.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

BLOCK = 64
# The time between two chances to resample.
EVERY = 0.2
_UNEVEN = 1.3

_SOURCE = r"""
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#define W 64
#define EACH for (int w = 0; w < W; w++)
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define SIN(x) cosf((x) - 1.57079633f)
typedef float Block[DIM][W];
static const float noise[DIM] = {NOISE}, constants[] = {CONSTANTS};
static void fields(Block x, Block f, float *restrict c, float t) { EACH c[w] = 0; BODY }
static uint32_t s0[W], s1[W], s2[W], s3[W];
static inline void uniform(float *restrict u) {
  EACH {
    uint32_t r = s0[w] + s3[w], t = s1[w] << 9;
    s2[w] ^= s0[w]; s3[w] ^= s1[w]; s1[w] ^= s2[w]; s0[w] ^= s3[w]; s2[w] ^= t;
    s3[w] = s3[w] << 11 | s3[w] >> 21; u[w] = ((int)(r >> 9) + 0.5f) / 8388608.0f; } }
void seed(int value) {
  srand48(value);
  EACH { s0[w] = mrand48(); s1[w] = mrand48(); s2[w] = mrand48(); s3[w] = mrand48(); } }
void advance(Block *xs, double *gain, int blocks, int steps, float t0, float dt) {
  static Block f, g, y, kick; float c[W], u[W], v[W];
  FOR(b, blocks) { float (*x)[W] = xs[b]; double *total = gain + b * W;
    fields(x, f, c, t0); EACH total[w] = 0;
    FOR(s, steps) { float t = t0 + (s + 1) * dt;
      FOR(i, DIM) { float size = sqrtf(2 * noise[i] * dt);
        if (size > 0) { uniform(u); uniform(v);
          EACH kick[i][w] = size * sqrtf(-2 * logf(u[w])) * cosf(6.28318531f * v[w]); }
        EACH y[i][w] = x[i][w] + dt * f[i][w] + kick[i][w]; }
      EACH total[w] += dt / 2 * c[w];
      fields(y, g, c, t);
      FOR(i, DIM) EACH x[i][w] += dt / 2 * (f[i][w] + g[i][w]) + kick[i][w];
      fields(x, f, c, t);
      EACH total[w] += dt / 2 * c[w]; } } }
"""


@dataclass(frozen=True)
class Model:
    """`body` is C that fills f[i][w] and the observable's density c[w] from x[i][w], for EACH w."""

    body: str
    noise: Sequence[float]
    start: Callable
    constants: Sequence[float] = (0,)


class Cloning:
    def __init__(self, model, lam, seed=0):
        self.model, self.lam, self.dim = model, lam, len(model.noise)
        parts = {"NOISE": model.noise, "CONSTANTS": model.constants, "DIM": [self.dim]}
        source = _SOURCE.replace("BODY", model.body)
        for name, values in parts.items():
            source = source.replace(name, ",".join(map(str, values)))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "a.c").write_text(source)
            # Linking with -ffast-math would change the whole process's arithmetic.
            for flags in ("-O3 -march=native -ffast-math -fPIC -c a.c", "-shared a.o -o a.so -lm"):
                subprocess.run(["gcc", *flags.split()], cwd=folder, check=True)
            self._library = ctypes.CDLL(str(Path(folder, "a.so")))
        self._rng = np.random.default_rng(seed)
        self._library.seed(seed)

    def value(self, steps, clones, duration, burn=None):
        """One population's ln Z, or with `burn` its SCGF. It takes `steps` in the time EVERY."""
        blocks = self._blocks(self.model.start(self._rng, clones))
        gain, weights, logs = np.zeros(clones), np.zeros(clones), []
        for k in range(round(duration / EVERY)):
            arrays = (ctypes.c_void_p(part.ctypes.data) for part in (blocks, gain))
            times = map(ctypes.c_float, (k * EVERY, EVERY / steps))
            self._library.advance(*arrays, clones // BLOCK, steps, *times)
            if not np.isfinite(gain).all():
                return np.nan
            weights -= self.lam * gain
            logs.append(weights.max() + np.log(np.exp(weights - weights.max()).mean()))
            weights -= logs[-1]
            if np.exp(2 * weights).mean() > _UNEVEN:
                teeth = np.arange(clones) + self._rng.random()
                picked = np.searchsorted(np.exp(weights).cumsum(), teeth).clip(max=clones - 1)
                blocks, weights[:] = self._blocks(blocks[picked // BLOCK, :, picked % BLOCK]), 0
        return float(np.sum(logs) if burn is None else np.mean(logs[round(burn / EVERY) :]) / EVERY)

    def mean(self, repeats, *population):
        """That of several populations, and its standard error."""
        values = [self.value(*population) for _ in range(repeats)]
        return float(np.mean(values)), float(np.std(values, ddof=1) / repeats**0.5)

    def _blocks(self, x):
        return np.ascontiguousarray(x.reshape(-1, BLOCK, self.dim).transpose(0, 2, 1), np.float32)
