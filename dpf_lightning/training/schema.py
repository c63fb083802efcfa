"""What a checkpoint holds. A change here needs a new format number, and a step in `migration`.

An entry is a type, a dict of entries, or a tuple of alternatives.
"""

from types import NoneType
from typing import Any

from torch import Tensor

CHECKPOINT_FORMAT = 3
_NUMBER, _PAIR = (float, int), (tuple, NoneType)


def _all(kind: Any, *names: str) -> dict[str, Any]:
    return dict.fromkeys(names, kind)


# A family's `structure` and an estimator's own state are stated where they are written.
_FLOW = {"family": str, "structure": dict, "tensors": dict}
_PATH = {
    **_all(list, "times", "log_z", "pinned"),
    "thetas": Tensor,
    **_all(int, "offered", "stride"),
}
_DRIVER = {
    "name": str,
    **_all(int, "ranks", "rounds", "halvings"),
    "seconds": float,
    "done": bool,
    "estimator": dict,
    "lost_at": list,
}
_FINDINGS = {
    **_all(_PAIR, "log_z", "scgf", "normalization"),
    **_all(list, "doubts", "notes"),
    "estimator": (str, NoneType),
    "visits": _NUMBER,
    "largest_error": str,
    "unseen": (float, NoneType),
    "place": (list, NoneType),
    **_all(bool, "by_cloning", "done"),
}
_ASSESSMENT = ({"findings": _FINDINGS, "driver": (_DRIVER, NoneType)}, NoneType)
_OPTIMIZER = {
    **_all(int, "format", "steps"),
    **_all(_NUMBER, "t", "log_z"),
    "dt": (float, NoneType),
    "velocity": (Tensor, NoneType),
    "growth": {"residual_at_failure": _NUMBER, **_all(int, "wait", "patience")},
    "structure": dict,
    "theta": Tensor,
}
_TDVP = {
    "flow": _FLOW,
    "path": _PATH,
    "optimizer": _OPTIMIZER,
    "state": {
        "ending": str,
        **_all(int, "steps", "fallbacks"),
        "rate": float,
        "residual": (float, NoneType),
        "doubts": list,
        "may_grow": bool,
        "shortcut": str,
        **_all(int, "widenings", "moves"),
        "origin": (list, NoneType),
        "former": _PAIR,
    },
    "settling": {
        **_all(int, "steps", "stalled", "reversals"),
        **_all(float, "peak", "lowest", "rate", "trend", "relative_error"),
    },
    "closing": {"gap": float},
    "averaging": {"next_time": float, "agreements": int},
    "assessment": _ASSESSMENT,
    "warm": bool,
    "limits": list,
}
_GLOBAL = {
    "flow": _FLOW,
    "path": _PATH,
    "segments": tuple,
    "coefficients": Tensor,
    "state": {
        **_all(int, "degree", "iterations", "poor_growths"),
        **_all(float, "damping", "loss_before_growth"),
        **_all(bool, "trained", "converged"),
    },
    **_all(dict, "columns", "summary"),
    "assessment": _ASSESSMENT,
}
_BOUND = {
    "flow": _FLOW,
    "path": _PATH,
    "segments": tuple,
    "variables": Tensor,
    "optimizer": (dict, NoneType),
    "state": {**_all(list, "values", "iterates", "repeats"), **_all(bool, "trained", "converged")},
    "estimator": (_TDVP, NoneType),
}
_TABLE = {"columns": list, "values": Tensor}
_CHECKPOINT = {
    "format": int,
    **_all(dict, "settings", "fingerprint"),
    **_all(list, "periods", "breaks"),
    "ghost": bool,
    "footprint": {"clouds": list, **_all(int, "offered", "stride")},
    "cumulants": (
        {
            "centre": (float, NoneType),
            "delta": float,
            "rescalings": int,
            "runs": list,
            "moments": dict,
        },
        NoneType,
    ),
    "record": {
        **_all(_TABLE, "rows", "training"),
        "seconds": float,
        "peak_memory": int,
        "result": (dict, NoneType),
    },
}
_ENGINES = {"tdvp": _TDVP, "global": _GLOBAL, "bound": _BOUND}


def schema_fault(checkpoint: dict[str, Any]) -> str | None:
    """The first place at which a checkpoint departs from the schema."""
    engine = _ENGINES.get(checkpoint.get("settings", {}).get("method"), dict)
    return _fault(checkpoint, {**_CHECKPOINT, "engine": engine}, "checkpoint")


def _fault(value: Any, entry: Any, place: str) -> str | None:
    if isinstance(entry, tuple):
        faults = [_fault(value, alternative, place) for alternative in entry]
        return faults[0] if all(faults) else None
    if not isinstance(value, dict if isinstance(entry, dict) else entry):
        return f"{place} holds a {type(value).__name__}"
    if not isinstance(entry, dict):
        return None
    if odd := sorted(value.keys() ^ entry.keys()):
        return f"{place}.{odd[0]} is {'unknown' if odd[0] in value else 'missing'}"
    return next(
        filter(None, (_fault(value[key], entry[key], f"{place}.{key}") for key in entry)), None
    )
