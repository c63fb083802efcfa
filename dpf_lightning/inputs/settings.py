"""Every setting of a run, with its default and its valid range. Imports no torch."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from .numbers import as_count, as_list, as_real

CONFIG_FORMAT = 1
_ADAM_STEPS = 800
# The paper's flows. "neural" is the second if a coordinate is periodic, and else the first.
COUPLING_FLOWS = ("realnvp", "wrapped_spline", "neural")
# Each `flow.kind`, and the folder in flows/ that builds it.
FLOW_FAMILIES = {
    **dict.fromkeys(("auto", "affine", "low_rank"), "adaptive"),
    "shared": "shared",
    **dict.fromkeys((*COUPLING_FLOWS, "custom"), "neural"),
}

Real = Annotated[float, BeforeValidator(as_real), Field(allow_inf_nan=False)]
Positive = Annotated[Real, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(as_count), Field(ge=0, lt=2**63)]
Count = Annotated[Whole, Field(ge=1)]
Choice = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
Listed = BeforeValidator(as_list)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class FlowSettings(Section):
    kind: Annotated[Literal[tuple(FLOW_FAMILIES)], Choice] = Field(  # type: ignore[valid-type]
        "auto", description="auto starts affine and grows; neural is the paper's"
    )
    structure: Annotated[Literal["auto", "unshared", "ignore"], Choice] = Field(
        "auto", description="what auto makes of interactions: unshared has no shared weights"
    )
    max_parameters: Count = Field(2000, description="auto stops growing at this size")
    rank: Whole = Field(4, description="collective modes of the low-rank affine layer")
    layers: Count = Field(4, description="couplings of realnvp and wrapped_spline")
    width: Count = Field(64, description="hidden units of their networks")
    bins: Count = Field(8, description="bins of wrapped_spline")
    standardize: bool = Field(True, description="give them the start's centre and width as units")
    pretrain_steps: Whole | None = Field(
        None, description="Adam steps that fit a neural flow to the start (default: as needed)"
    )


class TDVPSettings(Section):
    force: Annotated[Literal["auto", "strong", "weak"], Choice] = Field(
        "auto", description="form of the force"
    )
    solver: Annotated[Literal["auto", "dense", "sample", "cg"], Choice] = Field(
        "auto", description="linear solver (default: by size)"
    )
    scheme: Annotated[Literal["rosenbrock", "euler"], Choice] = Field(
        "rosenbrock", description="euler is the paper's, and needs tdvp.dt"
    )
    dt: Positive | None = Field(None, description="a fixed time step (default: adaptive)")
    samples: Annotated[Whole, Field(ge=16)] | None = Field(
        None, description="samples a step, over all ranks (default: by size)"
    )
    sampling: Annotated[Literal["sobol", "random"], Choice] = Field(
        "sobol", description="random draws new points each step, as the paper does"
    )
    shift: Positive | None = Field(None, description="diagonal shift of the Fisher matrix")
    shift_start: Positive | None = Field(None, description="anneal the shift from this value")
    shift_decay: Annotated[Positive, Field(le=1)] = Field(0.95, description="by this factor a step")
    cg_iterations: Count = Field(200, description="cap on CG iterations")
    cg_tolerance: Positive = Field(1e-6, description="relative residual at which CG stops")
    cg_accelerated: bool = Field(True, description="precondition and warm-start CG")
    fisher_products: Annotated[Literal["autograd", "finite_difference"], Choice] = Field(
        "autograd", description="how CG multiplies by the Fisher matrix"
    )
    max_steps: Count = Field(5000, description="give up after this many adaptive steps")

    @model_validator(mode="after")
    def _euler_has_a_step(self) -> "TDVPSettings":
        if self.scheme == "euler" and self.dt is None:
            raise ValueError("the euler scheme has no step control: set tdvp.dt")
        return self


class SpacetimeSettings(Section):
    degree: Annotated[Whole, Field(ge=2, le=64)] | None = Field(
        None, description="polynomial degree in time between breaks (default: by stiffness)"
    )
    samples: Annotated[Whole, Field(ge=16)] | None = Field(
        None, description="samples at each time node (default: by size)"
    )
    max_iterations: Count = Field(
        200,
        description=f"most training steps ({_ADAM_STEPS} for a neural flow)",
    )
    learning_rate: Positive | None = Field(
        None, description="Adam's, for a neural flow (default: by its layers)"
    )


class TrainerSettings(Section):
    accelerator: Annotated[Literal["auto", "cpu", "cuda", "gpu"], Choice] = Field(
        "auto", description="auto takes CUDA where there is one, unless the problem is small"
    )
    devices: Count = Field(1, description="processes on each node")
    num_nodes: Count = Field(1, description="nodes")

    @property
    def ranks(self) -> int:
        return self.devices * self.num_nodes


class WandbSettings(Section):
    mode: Annotated[Literal["auto", "online", "offline", "disabled"], Choice] = Field(
        "auto", description="auto is online with a login, else offline"
    )
    project: str = Field("dpf_lightning", description="W&B project")
    entity: str | None = Field(None, description="W&B user or team")
    group: str | None = Field(None, description="default: one group for each system and λ")


class Settings(Section):
    """One run. A config file and the flags of `fit` have these keys."""

    format: Annotated[Whole, Field(ge=1, le=CONFIG_FORMAT)] = CONFIG_FORMAT
    system: str = Field("custom", description="name of a registered system")
    plugin: Annotated[tuple[str, ...], Listed] = Field(
        (), description="Python file that registers systems; may be repeated"
    )
    params: dict[str, Any] = Field({}, description="the plugin's parameters, as --params.NAME")
    lam: Real = Field(description="the tilt λ in <exp(-λ O)>")
    t_end: Positive | None = Field(None, description="the horizon; with steady, the latest time")
    steady: bool = Field(False, description="run until the SCGF ψ is known")
    method: Annotated[Literal["tdvp", "global", "bound", "steered"], Choice] = Field(
        "tdvp", description="sequential, global in time, a lower bound, or steered clones"
    )
    tolerance: Annotated[Real, Field(ge=1e-10, le=1)] = Field(
        1e-3, description="largest error, relative to max(1, |answer|), that counts as ok"
    )
    cumulants: bool = Field(
        False, description="also give O's tilted mean and variance, and corrected moments"
    )
    time_limit: Positive | None = Field(
        None, description="seconds after which a tdvp or steered run returns the best so far"
    )
    remove_bias: bool = Field(
        True, description="false reports the flow's own value, with its bias as the error"
    )
    seed: Whole = Field(0, description="seed of every random number")
    save_times: Annotated[tuple[Positive, ...], Listed] = Field(
        (), description="times on which a step must land"
    )
    dtype: Annotated[Literal["float64", "float32"], Choice] = Field(
        "float64", description="ln Z accumulates in float64 either way"
    )
    memory_gb: Positive = Field(1.0, description="working memory for chunks of samples")
    out: str | None = Field(None, description="run directory (default: a new one in runs/)")
    checkpoint_seconds: Annotated[Real, Field(ge=0)] = Field(
        5.0, description="work between checkpoints"
    )
    flow: FlowSettings = FlowSettings.model_validate({})
    tdvp: TDVPSettings = TDVPSettings.model_validate({})
    spacetime: SpacetimeSettings = SpacetimeSettings.model_validate({})
    trainer: TrainerSettings = TrainerSettings.model_validate({})
    wandb: WandbSettings = WandbSettings.model_validate({})

    @property
    def follows_boundaries(self) -> bool:
        """Whether the flow can end at a wall, and bend where the drift jumps."""
        is_default = self.method == "tdvp" and self.flow.kind == "auto"
        return is_default and self.dtype == "float64" and self.tdvp.force != "weak"

    @property
    def is_global(self) -> bool:
        """Whether a flow is trained over the whole interval at once."""
        return self.method in ("global", "bound")

    @property
    def is_stochastic(self) -> bool:
        """Whether the flow is trained by stochastic gradients."""
        return self.method == "global" and FLOW_FAMILIES[self.flow.kind] == "neural"

    def with_default_flow(self, **changes: Any) -> "Settings":
        flow = self.flow.model_copy(update={"kind": "auto"})
        return self.model_copy(update={"flow": flow, **changes})

    def for_side_run(self, **changes: Any) -> "Settings":
        """For a run that serves this one: steered, or by tdvp with its default flow and steps."""
        is_neural = FLOW_FAMILIES[self.flow.kind] == "neural"
        fixed = {
            "method": "steered" if self.method == "steered" else "tdvp",
            "flow": self.flow.model_copy(update={"kind": "auto"} if is_neural else {}),
            "tdvp": TDVPSettings.model_validate({"max_steps": max(5000, self.tdvp.max_steps)}),
            "cumulants": False,
            "remove_bias": True,
            "save_times": (),
        }
        return self.model_copy(update=fixed | changes)

    @model_validator(mode="after")
    def _takes_enough_steps(self) -> "Settings":
        if self.is_stochastic and "max_iterations" not in self.spacetime.model_fields_set:
            steps = self.spacetime.model_copy(update={"max_iterations": _ADAM_STEPS})
            object.__setattr__(self, "spacetime", steps)
        return self

    @model_validator(mode="after")
    def _is_consistent(self) -> "Settings":
        if self.t_end is None and not self.steady:
            raise ValueError("a run needs a horizon: give t_end, or steady: true")
        if self.method == "steered" and self.flow.kind != "auto":
            raise ValueError(f"method steered has no flow: leave out flow.kind {self.flow.kind}")
        if self.is_global and self.steady:
            raise ValueError(f"method {self.method} needs a finite t_end; steady runs use tdvp")
        if self.is_global and self.time_limit is not None:
            raise ValueError(
                f"method {self.method} has no time_limit: use spacetime.max_iterations"
            )
        if self.method == "bound" and self.cumulants:
            raise ValueError("method bound has no cumulants: use tdvp or global")
        if self.method == "bound" and FLOW_FAMILIES[self.flow.kind] != "adaptive":
            raise ValueError(f"flow.kind {self.flow.kind} works with method tdvp or global only")
        if self.t_end is not None and any(t > self.t_end for t in self.save_times):
            raise ValueError("save_times must not lie beyond t_end")
        return self
