"""The one adapter that reads the earlier formats of released versions. See `training/schema`."""

from itertools import pairwise
from typing import Any

Stored = dict[str, Any]


def migrated_checkpoint(checkpoint: Stored) -> Stored:
    for step in (_from_format_1, _from_format_2)[checkpoint["format"] - 1 :]:
        checkpoint = step(checkpoint)
    return checkpoint


def _from_format_2(checkpoint: Stored) -> Stored:
    footprint = {"clouds": [], "offered": 0, "stride": 1}
    engine = _engine_from_format_2(checkpoint["engine"])
    return {**checkpoint, "format": 3, "engine": engine, "footprint": footprint}


def _engine_from_format_2(engine: Stored) -> Stored:
    engine = dict(engine)
    if engine.get("estimator") is not None:
        engine["estimator"] = _engine_from_format_2(engine["estimator"])
    if (driver := (engine.get("assessment") or {}).get("driver")) is not None:
        engine["assessment"] = {**engine["assessment"], "driver": {**driver, "lost_at": []}}
    return engine


def _from_format_1(checkpoint: Stored) -> Stored:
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
