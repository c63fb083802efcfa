"""What a checkpoint holds. A change here needs a new format number, and a step in `migration`.

A flow's `structure`, and the state of an estimator or an attempt, are stated where written.
"""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError
from torch import Tensor

CHECKPOINT_FORMAT = 4
Pair = tuple[float, float]
Stored = dict[str, Any]


class _Part(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, arbitrary_types_allowed=True, defer_build=True
    )


class _Flow(_Part):
    family: str
    structure: Stored
    tensors: dict[str, Tensor]


class _Path(_Part):
    times: list[float]
    log_z: list[float]
    pinned: list[bool]
    thetas: Tensor
    offered: int
    stride: int


class _Driver(_Part):
    name: str
    ranks: int
    rounds: int
    begun: float
    halvings: int
    seconds: float
    done: bool
    estimator: Stored
    lost_at: list[float]


class _Findings(_Part):
    log_z: Pair | None
    scgf: Pair | None
    normalization: Pair | None
    doubts: list[str]
    notes: list[str]
    estimator: str | None
    is_steered: bool
    visits: float
    largest_error: str
    unseen: float | None


class _Assessment(_Part):
    findings: _Findings
    driver: _Driver | None


class _Entry(_Part):
    name: str
    ended: str | None
    pieces: int
    seconds: float


class _Plan(_Part):
    log: list[_Entry]
    done: list[str]
    attempt: Stored | None


class _Addendum(_Part):
    doubts: list[str]
    notes: list[str]
    details: dict[str, float]
    fields: Stored


class _Top(_Part):
    x: Tensor
    times: list[float]
    pull: Tensor
    score: float
    gain: float
    velocity: Tensor | None


class _Rival(_Part):
    top: _Top
    cloud: Tensor
    home: Tensor
    relaxation_rate: float
    value: float
    error: float
    floor: float
    is_open: bool
    has_run: bool
    home_value: float
    beside: _Top | None


class _Search(_Part):
    leads: list[_Rival]
    moves: int
    rivals: list[_Rival] | None


class _Engine(_Part):
    search: _Search
    flow: _Flow
    path: _Path
    shares: bool | None
    plan: _Plan
    assessment: _Assessment | None
    addendum: _Addendum


class _Growth(_Part):
    residual_at_failure: float
    wait: int
    patience: int


class _Optimizer(_Part):
    format: int
    steps: int
    t: float
    log_z: float
    dt: float | None
    velocity: Tensor | None
    growth: _Growth
    structure: Stored
    theta: Tensor


class _Evolution(_Part):
    ending: str | None
    steps: int
    fallbacks: int
    missed_steps: float
    may_miss: bool
    rate: float
    residual: float | None
    doubts: list[str]
    may_grow: bool
    shortcut: str
    widenings: int
    origin: list[list[float]] | None


class _Settling(_Part):
    steps: int
    stalled: int
    reversals: int
    peak: float
    lowest: float
    rate: float
    trend: float
    relative_error: float


class _Closing(_Part):
    gap: float


class _Averaging(_Part):
    next_time: float
    agreements: int


class _Sequential(_Engine):
    optimizer: _Optimizer
    state: _Evolution
    settling: _Settling
    closing: _Closing
    averaging: _Averaging
    warm: bool
    limits: list[float | None]


class _GaussNewton(_Part):
    degree: int
    iterations: int
    poor_growths: int
    damping: float
    loss_before_growth: float
    trained: bool
    converged: bool


class _Adam(_Part):
    degree: int
    iterations: int
    moments: dict[int, dict[str, Tensor]]


class _WholeInterval(_Engine):
    segments: tuple[Pair, ...]
    coefficients: Tensor
    columns: dict[str, list[float]]
    summary: dict[str, float]


class _Global(_WholeInterval):
    state: _GaussNewton


class _Trained(_WholeInterval):
    state: _Adam


class _Ascent(_Part):
    values: list[float]
    iterates: list[Tensor]
    repeats: list[Tensor]
    trained: bool
    converged: bool


class _Bound(_Engine):
    segments: tuple[Pair, ...]
    variables: Tensor
    optimizer: Stored | None
    state: _Ascent
    estimate: tuple[float, float, tuple[str, ...]] | None


class _Candidate(_Part):
    edges: list[list[float]]
    paces: list[float]
    network: Stored | None
    is_single: bool
    kernel_seconds: float | None
    x: Tensor | None
    log_weights: Tensor | None
    caution: float
    least_rate: float
    ends_open: bool
    lure: tuple[Tensor, float] | None
    trial: tuple[float, float, float]


class _Training(_Part):
    taken: int
    moments: dict[int, dict[str, Tensor]]
    candidate: _Candidate


class _Route(_Part):
    best: dict[str, Tensor]
    steps: int
    damping: float
    losses: list[float]
    level: Tensor | None
    rates: dict[float, float]


class _Fitting(_Part):
    taken: int
    routes: list[_Route]
    candidate: _Candidate


class _Learner(_Part):
    tried: int
    pieces: int
    is_done: bool
    has_given_way: bool
    plain: _Candidate
    best: _Candidate | None
    training: _Training | _Fitting | None


class _Steered(_Engine):
    learner: _Learner
    rates: list[float]
    ending: str | None
    doubts: list[str]
    notes: list[str]
    t_end: float | None


class _Table(_Part):
    columns: list[str]
    values: Tensor


class _Record(_Part):
    rows: _Table
    training: _Table
    seconds: float
    peak_memory: int
    result: Stored | None


class _Footprint(_Part):
    clouds: list[Stored]
    offered: int
    stride: int


class _Checkpoint(_Part):
    format: int
    settings: Stored
    fingerprint: dict[str, list[float]]
    footprint: _Footprint
    periods: list[float | None]
    breaks: list[float]
    ghost: bool
    engine: Stored
    record: _Record


_ENGINES: dict[Any, type[_Engine]] = {"tdvp": _Sequential, "global": _Global, "bound": _Bound}


def schema_fault(checkpoint: Stored) -> str | None:
    """The first place at which a checkpoint departs from the schema."""
    place = ["checkpoint"]
    try:
        _Checkpoint.model_validate(checkpoint)
        place.append("engine")
        engine = _ENGINES.get(checkpoint["settings"].get("method"), _Engine)
        flow = checkpoint["engine"].get("flow")
        family = flow.get("family") if isinstance(flow, dict) else None
        if engine is _Global and family == "neural":
            engine = _Trained
        engine = _Steered if family == "clouds" else engine
        engine.model_validate(checkpoint["engine"])
    except ValidationError as error:
        first = error.errors()[0]
        kinds = {"missing": "is missing", "extra_forbidden": "is unknown"}
        fault = kinds.get(first["type"], f"holds a {type(first['input']).__name__}")
        return f"{'.'.join(map(str, [*place, *first['loc']]))} {fault}"
    return None
