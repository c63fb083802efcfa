"""Normal numbers that a kernel draws for itself, several times sooner than torch would.

Each is a function of its seed, step, row and point: Threefry with 13 rounds (Salmon, Moraes, Dror
and Shaw, SC11), and then Box and Muller's transform. So threads and blocks change nothing.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Noise:
    """That of the steps from the `first` on.

    It is drawn for 2 ** `splits` steps together, and then halved by Brownian bridges. So runs with
    one seed and different `splits` follow the same path, in longer or shorter steps.
    """

    seed: int
    first: int = 0
    splits: int = 0


NOISE = """
#define TURN(r) a += b; b = (b << r | b >> (32 - r)) ^ a;
#define EVEN_TURNS TURN(13) TURN(15) TURN(26) TURN(6)
#define ODD_TURNS TURN(17) TURN(29) TURN(16) TURN(24)
static void normals(T *restrict z, long rows, unsigned seed, unsigned key, unsigned start) {
  const unsigned parity = 0x1BD11BDA ^ seed ^ key;
  for (unsigned row = 0; row < rows; row += 2, z += 2 * W) {
    float radius[W], angle[W];
    EACH {
      unsigned a = start + w + seed, b = row + key;
      EVEN_TURNS a += key; b += parity + 1;
      ODD_TURNS a += parity; b += seed + 2;
      EVEN_TURNS a += seed; b += key + 3;
      TURN(17)
      radius[w] = ((int) (a >> 1) + 0.5f) * 0x1p-31f;
      angle[w] = (int) b * (3.14159265f * 0x1p-31f);
    }
    EACH radius[w] = __builtin_sqrtf(-2 * vector_logf(radius[w]));
    EACH z[w] = radius[w] * vector_cosf(angle[w]);
    EACH z[W + w] = radius[w] * vector_sinf(angle[w]);
  }
}
/* Level k of the `store` holds the noise of the stretch of 2 ** (splits - k) steps that this one
   lies in. The second half of a stretch is what its first leaves. */
static T *noise_at(T *store, long rows, const Job *job, long step, long start) {
  const long at = job->first + step, size = (rows + 1) * W;
  for (long level = 0; level <= job->splits; level++) {
    const long below = job->splits - level, index = at >> below;
    T *restrict own = store + level * size;
    const T *restrict whole = own - size;
    if (step && index << below != at) continue;
    if (!level) normals(own, rows, job->seed, index << 3, start);
    if (level && !(step && index & 1)) {
      normals(own, rows, job->seed, index >> 1 << 3 | level, start);
      for (long k = 0; k < rows * W; k += W)
        EACH own[k + w] = (whole[k + w] + own[k + w]) * (T) 0.70710678118654752;
    }
    if (level && index & 1)
      for (long k = 0; k < rows * W; k += W)
        EACH own[k + w] = whole[k + w] * (T) 1.4142135623730950 - own[k + w];
  }
  return store + job->splits * size;
}
"""
