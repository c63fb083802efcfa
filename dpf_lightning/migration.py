"""The one adapter that reads what released versions stored in format 1. See `training/schema`."""

from itertools import pairwise
from typing import Any

Stored = dict[str, Any]


def migrated_checkpoint(checkpoint: Stored) -> Stored:
    if checkpoint["format"] != 1:
        return checkpoint
    engine, method = dict(checkpoint["engine"]), checkpoint["settings"]["method"]
    engine["flow"] = _flow(engine["flow"])
    if method != "bound":
        # Format 1 has no allowance for hidden rewards or heavy tails, so the error bar is redone.
        engine["assessment"] = None
    if method == "tdvp":
        holds = engine["optimizer"]["growth"]["held"]
        fresh = {"shortcut": "", "widenings": 0, "moves": 0, "origin": None, "former": None}
        engine["state"] = {**engine["state"], "may_grow": not holds, **fresh}
        engine["closing"] = {"gap": float("inf")}
        engine["optimizer"] = migrated_optimizer(engine["optimizer"])
    else:
        t_end = checkpoint["settings"]["t_end"]
        edges = [0.0, *(t for t in checkpoint["breaks"] if t < t_end * (1 - 1e-12)), t_end]
        engine["segments"] = tuple(pairwise(edges))
    if method == "bound":
        engine["estimator"] = None
    return {**checkpoint, "format": 2, "engine": engine, "cumulants": None}


def migrated_optimizer(state: Stored) -> Stored:
    """`TDVP.state_dict()`, which in format 1 carried no number."""
    if "format" in state:
        return state
    growth = state["growth"]
    return {
        "format": 2,
        **{key: state[key] for key in ("t", "log_z", "steps", "dt", "structure", "theta")},
        "velocity": state["last_velocity"],
        "growth": {
            "residual_at_failure": growth["futile"],
            "wait": growth["wait"],
            "patience": growth["patience"],
        },
    }


def _flow(flow: Stored) -> Stored:
    if "capacity" not in flow:
        return {**flow, "family": "adaptive" if "affine.origin" in flow["tensors"] else "neural"}
    structure = dict(flow["capacity"])
    structure["circulation_contexts"] = structure.pop("stirring")
    return {"family": "transport", "structure": structure, "tensors": flow["tensors"]}
