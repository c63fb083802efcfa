"""The built-in systems in C, for the peer. A current is taken up exactly, and so needs λ."""

import inspect

import numpy as np

from .compiled_cloning import Model


def model_of(system, params, lam):
    build = MODELS[system]
    return build(**params, **({"lam": lam} if "lam" in inspect.signature(build).parameters else {}))


def _normal(mean, variances):
    widths = np.sqrt(variances)
    return lambda rng, count: mean + widths * rng.standard_normal((count, len(widths)))


def _uniform(periods):
    return lambda rng, count: rng.uniform(0, 1, (count, len(periods))) * periods


def _angles(n):
    return _uniform([2 * np.pi] * n)


def fput_heat(n=8, hot=2.0, cold=1.0):
    body = f"""float T[{n + 1}][W];
      FOR(i, {n + 1}) EACH {{ float r = (i < {n} ? x[i][w] : 0) - (i ? x[i - 1][w] : 0);
        T[i][w] = r + r * r * r; }}
      FOR(i, {n}) EACH {{ f[i][w] = x[{n} + i][w];
        f[{n} + i][w] = T[i + 1][w] - T[i][w] - (i == 0 || i == {n - 1}) * x[{n} + i][w]; }}
      FOR(i, {n - 1}) EACH
        c[w] -= T[i + 1][w] * (x[{n} + i][w] + x[{n + 1} + i][w]) / {2 * (n - 1)};"""
    noise = [0] * n + [hot] + [0] * (n - 2) + [cold]
    return Model(body, noise, _normal(0, [0.3] * n + [1.5] * n))


def lorenz96(n=16, forcing=4.0):
    body = f"""FOR(i, {n}) EACH {{ c[w] += x[i][w] * x[i][w] / 2;
      f[i][w] = (x[(i + 1) % {n}][w] - x[(i + {n - 2}) % {n}][w]) * x[(i + {n - 1}) % {n}][w]
        - x[i][w] + {forcing}f; }}"""
    return Model(body, [0.5] * n, _normal(1.5, [1.0] * n))


def rate_network(n=32, gain=1.5, seed=0):
    body = f"""Block r;
      FOR(i, {n}) EACH {{ r[i][w] = 1 - 2 / (1 + expf(2 * x[i][w]));
        f[i][w] = -x[i][w]; c[w] += r[i][w] * r[i][w]; }}
      FOR(i, {n}) FOR(j, {n}) EACH f[i][w] += constants[i * {n} + j] * r[j][w];"""
    couplings = np.random.RandomState(seed).standard_normal(n * n) * gain / n**0.5
    return Model(body, [0.3] * n, _normal(0, [0.5] * n), couplings)


def allen_cahn(n=64):
    body = f"""FOR(i, {n}) EACH {{ float y = x[i][w]; c[w] += y * y;
      f[i][w] = x[(i + 1) % {n}][w] + x[(i + {n - 1}) % {n}][w] - y - y * y * y; }}"""
    return Model(body, [0.5] * n, _normal(0, [0.5] * n))


def active_discs(n=16, side=6.0, speed=2.0):
    body = f"""float C[{n}][W], S[{n}][W]; memset(f, 0, sizeof(Block));
      FOR(i, {n}) {{ EACH C[i][w] = cosf(x[3 * i + 2][w]); EACH S[i][w] = SIN(x[3 * i + 2][w]); }}
      FOR(i, {n}) FOR(j, i) {{ float A[W], B[W];
        EACH {{ float a = x[3 * i][w] - x[3 * j][w], b = x[3 * i + 1][w] - x[3 * j + 1][w];
          a -= {side}f * rintf(a / {side}f); b -= {side}f * rintf(b / {side}f);
          float push = 12 * expf(-fminf(2 * (a * a + b * b), 40));
          A[w] = push * a; B[w] = push * b; }}
        EACH {{ f[3 * i][w] += A[w]; f[3 * i + 1][w] += B[w]; }}
        EACH {{ f[3 * j][w] -= A[w]; f[3 * j + 1][w] -= B[w]; }} }}
      FOR(i, {n}) EACH {{ c[w] += C[i][w] * f[3 * i][w] + S[i][w] * f[3 * i + 1][w];
        f[3 * i][w] += {speed}f * C[i][w]; f[3 * i + 1][w] += {speed}f * S[i][w]; }}"""
    return Model(body, [0.25, 0.25, 1.0] * n, _uniform([side, side, 2 * np.pi] * n))


def kpz_ring(lam, n=16, noise=0.5):
    """The tilt's shift of the drift moves only the mean height, and is left out."""
    body = f"""Block e; FOR(i, {n}) EACH e[i][w] = expf(x[(i + 1) % {n}][w] - x[i][w]);
      FOR(i, {n}) EACH {{ f[i][w] = e[i][w] + 1 / e[(i + {n - 1}) % {n}][w] - {2 + noise}f;
        c[w] += (f[i][w] - ({lam * noise / n}f)) / {n}; }}"""
    return Model(body, [noise] * n, _normal(0, [0.1] * n))


def toda_switch(n=32):
    body = f"""memset(f, 0, sizeof(Block));
      FOR(i, {n}) {{ float T[W];
        EACH {{ float r = x[i][w] - (i ? x[i - 1][w] : 0), e = expf(-r);
          T[w] = (1 - t) * r + t * (1 - e); c[w] += e + r - 1 - r * r / 2; f[i][w] -= T[w]; }}
        if (i) EACH f[i - 1][w] += T[w]; }}"""
    return Model(body, [1.0] * n, lambda rng, count: rng.standard_normal((count, n)).cumsum(1))


def phi4_ring(n=16):
    body = f"""FOR(i, {n}) EACH {{ float y = x[i][w], s = y * y; c[w] += s * s / 4 - s;
      f[i][w] = x[(i + 1) % {n}][w] + x[(i + {n - 1}) % {n}][w] - 3 * y - t * y * (s - 2); }}"""
    springs = 3 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    root = np.linalg.cholesky(np.linalg.inv(springs))
    return Model(body, [1.0] * n, lambda rng, count: rng.standard_normal((count, n)) @ root.T)


def _switched_bonds(bonds, couplings):
    """The work as bonds between angles are switched on."""
    n, (first, second) = np.max(bonds) + 1, (",".join(map(str, end)) for end in np.transpose(bonds))
    body = f"""static const int first[] = {{{first}}}, second[] = {{{second}}};
      memset(f, 0, sizeof(Block));
      FOR(k, {len(bonds)}) {{ int i = first[k], j = second[k]; float T[W];
        EACH {{ float r = x[j][w] - x[i][w];
          T[w] = t * constants[k] * SIN(r); c[w] -= constants[k] * cosf(r); }}
        EACH f[i][w] += T[w]; EACH f[j][w] -= T[w]; }}"""
    return Model(body, [1.0] * n, _angles(n), couplings)


def xy_lattice(rows=1, columns=64, coupling=1.5):
    grid = np.arange(rows * columns).reshape(rows, columns)
    ends = (grid[:, :-1], grid[:, 1:]), (grid[:-1], grid[1:])
    bonds = [bond for a, b in ends for bond in zip(a.ravel(), b.ravel(), strict=True)]
    return _switched_bonds(bonds, [coupling] * len(bonds))


def random_chain(n):
    couplings = np.random.default_rng(0).uniform(-1.5, 1.5, n - 1)
    return _switched_bonds([(i, i + 1) for i in range(n - 1)], couplings)


def driven_chain(lam, n=64, force=0.5, coupling=0.6):
    body = f"""FOR(i, {n}) EACH {{ float own = {force}f - SIN(x[i][w]);
        c[w] += own - ({float(lam)}f); f[i][w] = own - 2 * ({float(lam)}f); }}
      FOR(i, {n - 1}) {{ float T[W]; EACH T[w] = {coupling}f * SIN(x[i + 1][w] - x[i][w]);
        EACH f[i][w] += T[w]; EACH f[i + 1][w] -= T[w]; }}"""
    return Model(body, [1.0] * n, _angles(n))


def rotors(n=10, noise=0.5):
    body = f"""float C[W] = {{0}}, S[W] = {{0}};
      FOR(i, {n}) EACH {{ f[i][w] = 0; C[w] += cosf(x[i][w]); S[w] += SIN(x[i][w]); }}
      EACH c[w] = (C[w] * C[w] + S[w] * S[w]) / {n};"""
    return Model(body, [noise] * n, _angles(n))


def soft_discs(n=8, height=2.0, sharpness=2.0):
    body = f"""FOR(i, {2 * n}) EACH f[i][w] = -x[i][w];
      FOR(i, {n}) FOR(j, i) {{ float A[W], B[W];
        EACH {{ float a = x[2 * i][w] - x[2 * j][w], b = x[2 * i + 1][w] - x[2 * j + 1][w];
          float overlap = {height}f * expf(-fminf({sharpness}f * (a * a + b * b), 40));
          float push = {2 * sharpness}f * t * overlap;
          c[w] += overlap; A[w] = push * a; B[w] = push * b; }}
        EACH {{ f[2 * i][w] += A[w]; f[2 * i + 1][w] += B[w]; }}
        EACH {{ f[2 * j][w] -= A[w]; f[2 * j + 1][w] -= B[w]; }} }}"""
    return Model(body, [1.0] * 2 * n, _normal(0, [1.0] * 2 * n))


_DRIVEN = fput_heat, lorenz96, rate_network, allen_cahn, active_discs, kpz_ring, toda_switch
_OTHERS = phi4_ring, xy_lattice, random_chain, driven_chain, rotors, soft_discs
MODELS = {build.__name__: build for build in (*_DRIVEN, *_OTHERS)}
