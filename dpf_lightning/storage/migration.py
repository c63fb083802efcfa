"""The one adapter that reads the earlier formats of released versions. See `schema`."""

from itertools import pairwise
from typing import Any

Stored = dict[str, Any]
# Format 3 made its attempts in this order, and stored the last one.
_ATTEMPTS = [
    "sharing_trial", "unshare", "climb", "evolve", "train", "widen", "steering_trial", "grow",
    "scgf", "normalization", "log_z", "density_error", "rewards", "steer", "bound_noise",
    "bound_gap", "cumulants",
]  # fmt: skip
_RENAMED_ATTEMPTS = {"divergence_check": "climb", "probes": "rewards", "move": "steer"}
_AFTER_THE_SEARCH = ("scgf", "normalization", "log_z", "density_error", "probes", "steer")

# Settings that are gone, by their sections. A file that a person wrote states no format.
_REMOVED_SETTINGS = {"trainer": {"strategy"}}


def migrated_config(tree: Stored) -> Stored:
    """The nested keys of a config file or of a checkpoint, as any release read them."""
    return tree | {
        name: {key: value for key, value in tree[name].items() if key not in removed}
        for name, removed in _REMOVED_SETTINGS.items()
        if isinstance(tree.get(name), dict)
    }


def migrated_checkpoint(checkpoint: Stored) -> Stored:
    for step in (_from_format_1, _from_format_2, _from_format_3)[checkpoint["format"] - 1 :]:
        checkpoint = step(checkpoint)
    return checkpoint


def _from_format_3(checkpoint: Stored) -> Stored:
    is_finished = checkpoint["record"].get("result") is not None
    engine, settings = _searching(checkpoint["engine"], is_finished), checkpoint["settings"]
    return {**checkpoint, "format": 4, "engine": engine, "settings": migrated_config(settings)}


def _completed(old: Stored) -> Stored:
    """With the keys that format 3 may leave out."""
    engine, variance = dict(old), 0.0
    if "settling" in old:
        engine["state"] = {"missed_steps": 0.0, "may_miss": False} | old["state"]
    if learner := old.get("learner"):
        own = {name: learner[name] and _candidate(learner[name]) for name in ("plain", "best")}
        if training := learner["training"]:
            own["training"] = training | {"candidate": _candidate(training["candidate"])}
        engine["learner"] = learner | own | {"has_given_way": False}
        variance = (learner["best"] or learner["plain"])["trial"][1]
    if assessment := old["assessment"]:
        # Plain cloning once answered for a flow that was lost. Steered clones now do.
        is_void = assessment["findings"]["by_cloning"]
        engine["assessment"] = None if is_void else _assessment(assessment, variance)
        engine["plan"] = (
            {**old["plan"], "after": "grow", "attempt": None} if is_void else old["plan"]
        )
    return engine


def _assessment(old: Stored, variance: float) -> Stored:
    """Clones go on measuring. Any other measurement is short, and begins again."""
    findings = {
        key: value for key, value in old["findings"].items() if key not in ("place", "by_cloning")
    }
    findings["estimator"] = {"periodic": "stationary"}.get(name := findings["estimator"], name)
    if not ((driver := old["driver"]) and driver["name"] in ("clones", "clones_scgf")):
        return {"findings": findings, "driver": None}
    estimator = {"alone": None, "variance": variance} | driver["estimator"]
    return {"findings": findings, "driver": {"begun": 0.0} | driver | {"estimator": estimator}}


def _candidate(old: Stored) -> Stored:
    own = {"kernel_seconds": None, "lure": None, "least_rate": 0.0, "ends_open": False} | old
    if network := old["network"]:
        own["network"] = network | {"terms": [one | {"is_held": False} for one in network["terms"]]}
    return own


def _searching(old: Stored, is_finished: bool = False) -> Stored:
    """Format 3 has probes in place of the search. An answer that is not yet final is searched."""
    plan = dict((engine := _completed(old))["plan"])
    engine["search"] = {"leads": [], "moves": 0, "rivals": None}
    if "state" in engine:
        engine["state"] = {k: v for k, v in engine["state"].items() if k not in ("moves", "former")}
    running, attempt = (
        plan["log"][-1]["name"] if plan["attempt"] is not None else None,
        plan["attempt"],
    )
    assessment = engine["assessment"]
    if running in ("steer", "bound_gap"):
        plan["attempt"] = _searching(attempt)
    elif running == "cumulants" and attempt["side"] is not None:
        plan["attempt"] = {**attempt, "side": (attempt["side"][0], _searching(attempt["side"][1]))}
    elif (running or plan["after"]) in _AFTER_THE_SEARCH and not is_finished:
        # A measurement goes on where it was, but one that the probes have judged is made again.
        if assessment is not None and assessment["findings"]["unseen"] is not None:
            engine["assessment"] = None
        log = [entry | {"ended": entry["ended"] or "again"} for entry in plan["log"]]
        plan = {"log": log, "after": "grow", "attempt": None}
    elif running in _RENAMED_ATTEMPTS:
        plan |= {"log": plan["log"][:-1], "attempt": None}
    last = _RENAMED_ATTEMPTS.get(after := plan.pop("after"), after)
    done = _ATTEMPTS[: _ATTEMPTS.index(last) + 1] if last else []
    return engine | {"plan": plan | {"done": done}}


def _from_format_2(checkpoint: Stored) -> Stored:
    own = dict(checkpoint)
    cumulants, method = own.pop("cumulants"), own["settings"]["method"]
    engine = _planned(own["engine"], method)
    if cumulants is not None and cumulants["delta"] and engine["plan"]["after"] == "steer":
        engine["plan"] = _within("cumulants", {"state": cumulants, "side": None})
    footprint = {"clouds": [], "offered": 0, "stride": 1}
    return {**own, "format": 3, "engine": engine, "footprint": footprint}


def _planned(old: Stored, method: str) -> Stored:
    """Format 2 has no plan. Its place in one follows from what has been found so far."""
    shares = None if method == "bound" else old["flow"]["family"] == "shared"
    engine = {"assessment": None, **old, "shares": shares}
    engine["addendum"] = {"doubts": [], "notes": [], "details": {}, "fields": {}}
    # Each attempt's condition passes over what is already known.
    engine["plan"] = {"log": [], "after": None, "attempt": None}
    if method == "tdvp":
        engine["state"] = {**old["state"], "ending": old["state"]["ending"] or None}
    if method == "bound":
        engine["estimate"] = None
        if (estimator := engine.pop("estimator")) is not None:
            engine["plan"] = _within("bound_gap", _planned(estimator, "tdvp"))
    if (assessment := engine["assessment"]) is not None:
        findings = dict(assessment["findings"])
        findings["is_steered"] = findings["estimator"] in ("steered", "steered_scgf")
        engine["plan"]["after"] = "steer" if findings.pop("done") else "grow"
        engine["assessment"] = {"findings": findings, "driver": None}
    return engine


def _within(name: str, attempt: Stored) -> Stored:
    entry = {"name": name, "ended": None, "pieces": 0, "seconds": 0.0}
    return {"log": [entry], "after": _ATTEMPTS[_ATTEMPTS.index(name) - 1], "attempt": attempt}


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
