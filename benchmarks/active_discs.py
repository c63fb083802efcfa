"""active_discs has no known answer: default runs against compiled cloning, at one density."""

from dpf_lightning import solve

from .compiled_cloning import Cloning
from .compiled_models import active_discs
from .suite import FIRST_SEED, Suite, compared, table

_USUAL, _MANY = 16, 64
# For many discs: the error, relative to the answer, and the seconds.
_ERROR, _SECONDS = 0.01, 600


def measure(n, lam):
    params = {"n": n, "side": 1.5 * n**0.5}
    ours = solve("active_discs", lam, steady=True, params=params, seed=FIRST_SEED)
    clones, duration = (4096, 25) if n == _USUAL else (2048, 10)
    peer = Cloning(active_discs(**params), lam).mean(
        8 if n == _USUAL else 4, 20, clones, duration, 4
    )
    return compared(ours, *peer) | {"cloning_error": peer[1]}


def _is_met(row):
    if row["case"][0] == _USUAL:
        return row["ok"] and row["errors"] < 3
    return row["error"] <= _ERROR * abs(row["answer"]) and row["seconds"] <= _SECONDS


def report(rows):
    cells = [
        (
            *row["case"],
            f"{row['answer'] + row['miss']:.4f} ± {row['error']:.4f}",
            "`ok`" if row["ok"] else "`unreliable`",
            f"{row['seconds']:.0f}",
            f"{row['answer']:.4f} ± {row['cloning_error']:.4f}",
        )
        for row in rows
    ]
    header = "Discs", "λ", "ψ", "Status", "Seconds", "ψ by compiled cloning"
    return table(header, cells), all(map(_is_met, rows))


_CASES = [(_MANY, 0.5), (_USUAL, 0.5), (_USUAL, -0.5)]
SUITES = [Suite("active_discs", lambda: _CASES, measure, report)]
