"""The C around a program's loops: it takes blocks of points through one step, or through many.

`run` is given the varying inputs and then the outputs, each of shape (numbers, points). The first
outputs may be `carried`: they are the first inputs of the next step, and stay in the cache until
the last. The input after them is then noise. All other arrays have a part for each step.
"""

import ctypes

from .noise import NOISE
from .operations import BINARY_LIBRARY, BUILT_IN, LIBRARY

LANES = 32
_FUNCTIONS = (*LIBRARY, *BINARY_LIBRARY, *BUILT_IN)
_JOB = ("n", "threads", "room", "steps", "rows", "carried", "seed", "first", "splits")


class Job(ctypes.Structure):
    """`rows` of shared numbers serve the `steps`: one for all, or one each. See also `Noise`."""

    _fields_ = tuple((name, ctypes.c_long) for name in _JOB)


_HEAD = r"""
#define EACH _Pragma("omp simd") for (int w = 0; w < W; w++)
#define AHEAD(row) for (int w = 0; w < W; w += 64 / sizeof(T)) __builtin_prefetch(row + W + w, 0, 2)
#define UNDERFLOW (sizeof(T) == 4 ? -87 : -708)
/* Subnormal numbers, as in the tail of a pair force, would slow every operation on them. */
#ifdef __SSE__
#define FLUSHING(work) { unsigned mode = __builtin_ia32_stmxcsr(); \
  __builtin_ia32_ldmxcsr(mode | 0x8040); work; __builtin_ia32_ldmxcsr(mode); }
#else
#define FLUSHING(work) work;
#endif
#define WITH_SIGN_OF(a, rest, size) \
  (rest + (((a > 0) & (rest < 0)) ? size : ((a < 0) & (rest > 0)) ? -size : 0))
#ifdef _OPENMP
int omp_get_thread_num(void);
#else
#define omp_get_thread_num() 0
#endif
"""

_RUN = """
static void all_steps(T *m, const T *s, const int *table, T *const *arrays, const Job *job,
                      long start) {
  for (long step = 0; step < job->steps; step++) {
    T *at[ARRAYS], *held = m + SLOTS * W;
    long pitch[ARRAYS];
    for (int j = 0; j < ARRAYS; j++)
      at[j] = arrays[j] + step * sizes[j] * job->n + start, pitch[j] = job->n;
    for (int j = 0; j < job->carried; held += sizes[j++] * W) {
      if (step) at[j] = held, pitch[j] = W;
      if (step + 1 < job->steps) at[INPUTS + j] = held, pitch[INPUTS + j] = W;
      else at[INPUTS + j] = arrays[INPUTS + j] + start;
    }
    if (job->carried) {
      at[job->carried] = noise_at(held, sizes[job->carried], job, step, start);
      pitch[job->carried] = W;
    }
    block(m, s + step % job->rows * SHARED, table, at, pitch);
  }
}
#define START(first) (first + W < job->n ? first : job->n - W)
void run(const Job *job, const double *given, double *exact, T *s, T *memory, const int *table,
         T *const *arrays) {
  for (long row = 0; row < job->rows; row++) {
    for (long k = 0; k < GIVEN; k++) exact[k] = given[row * GIVEN + k];
    shared(exact, table);
    for (long k = 0; k < SHARED; k++) s[row * SHARED + k] = exact[k];
  }
  #pragma omp parallel for num_threads(job->threads) if (job->threads > 1)
  for (long first = 0; first < job->n; first += W)
    FLUSHING(all_steps(memory + omp_get_thread_num() * job->room * W, s, table, arrays, job,
                       START(first)))
}
void draw(const Job *job, T *memory, T *noise) {
  for (long first = 0, rows = sizes[job->carried]; first < job->n; first += W) {
    const T *own = noise_at(memory, rows, job, 0, START(first));
    for (long k = 0; k < rows; k++) EACH noise[k * job->n + START(first) + w] = own[k * W + w];
  }
}
"""


def framed(shared: str, block: str, sizes: list[int], is_single: bool, **counts: int) -> str:
    """`sizes` are the arrays' numbers. `counts` are INPUTS, SLOTS, GIVEN and SHARED.

    The toolchain declares the library's functions, as vector_exp, vector_expf and so on.
    """
    suffix, real = ("f", "float") if is_single else ("", "double")
    counts |= {"W": LANES, "ARRAYS": len(sizes)}
    parts = [
        *(f"#define {name} {count}L" for name, count in counts.items()),
        f"typedef struct {{ long {', '.join(_JOB)}; }} Job;",
        f"static const long sizes[] = {{{', '.join(map(str, sizes))}}};",
        _HEAD,
        *(f"#define {name} __builtin_{name}" for name in _FUNCTIONS),
        "#define T double",
        f"static void shared(T *restrict m, const int *restrict table) {{\n{shared}\n}}",
        f"#undef T\n#define T {real}",
        *(f"#undef {name}" for name in _FUNCTIONS),
        NOISE,
        *(f"#define {name} vector_{name}{suffix}" for name in (*LIBRARY, *BINARY_LIBRARY)),
        *(f"#define {name} __builtin_{name}{suffix}" for name in BUILT_IN),
        "static void block(T *restrict m, const T *restrict s, const int *restrict table,",
        f"                  T *const *arrays, const long *pitch) {{\n{block}\n}}",
        _RUN,
    ]
    return "\n".join(parts)
