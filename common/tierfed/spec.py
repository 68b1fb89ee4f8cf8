"""What to train, and how. Only `label` is required."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from tierfed import limits
from tierfed.errors import SpecError

AlgorithmName = Literal["auto", "hierfed", "hierfadmm", "hierf2admm", "newton-admm"]
Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=limits.MAX_NAME_LENGTH)
]
Names = Annotated[list[Name], Field(max_length=limits.MAX_COLUMNS)]
NAME_LISTS = ("features", "exclude", "categorical")


class Spec(BaseModel):
    """A run's settings. A value left out is chosen by the run and filled in on its record."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        json_schema_extra={"examples": [{"label": "income"}]},
    )

    label: Name = Field(description="The outcome column.")
    positive: Name | None = Field(
        None, description="The label's positive value; by default the later of two in sort order."
    )
    features: Names | None = Field(None, description="Columns to use; by default all the others.")
    exclude: Names = Field([], description="Columns to leave out.")
    categorical: Names = Field([], description="Numeric columns to treat as categories.")
    model: str = Field(
        "logistic",
        pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$",
        description="logistic, linear, poisson, softmax, mlp, or a model the clients installed.",
    )
    l2: float = Field(
        0.001, ge=0, le=1e6, description="Adds (l2/2)·‖w‖² to the mean loss; 0 gives p-values."
    )
    standardize: bool = Field(True, description="Scale numbers by the pooled mean and deviation.")
    intercept: bool = Field(True, description="Fit an intercept.")
    penalize_intercept: bool = Field(False, description="Apply l2 to the intercept too.")
    hidden: Annotated[list[Annotated[int, Field(ge=1, le=65_536)]], Field(max_length=16)] | None = (
        Field(None, description="Widths of the mlp's hidden layers.")
    )
    algorithm: AlgorithmName = Field(
        "auto", description="auto takes newton-admm where a Hessian is affordable, else hierf2admm."
    )
    rounds: int | None = Field(None, ge=1, le=limits.MAX_ROUNDS, description="Most cloud rounds.")
    iterations: int | None = Field(
        None, ge=1, le=limits.MAX_ITERATIONS, description="Edge iterations in a round (τ)."
    )
    local_steps: int | None = Field(
        None, ge=1, le=limits.MAX_LOCAL_STEPS, description="Client steps in an iteration (L)."
    )
    iterations_growth: float | None = Field(
        None, ge=0, le=100, description="Adds floor(growth·t) iterations in round t, from t = 0."
    )
    learning_rate: float | None = Field(None, gt=0, le=1e30, description="Step size (μ).")
    sigma_edge: float | None = Field(
        None, gt=0, le=1e30, description="ADMM penalty between cloud and edge (σ_c)."
    )
    sigma_client: float | None = Field(
        None, gt=0, le=1e30, description="ADMM penalty between edge and client (σ_kc)."
    )
    adaptive: bool | None = Field(
        None,
        description="Scale μ and σ by curvature, and accelerate; chosen if all are left out.",
    )
    batch_size: int | None = Field(
        None, ge=0, le=10**9, description="Rows in a step's minibatch; 0 uses all of a client's."
    )
    tolerance: float | None = Field(
        None, ge=0, le=1, description="Stop this close to the optimum; 0 runs every round."
    )
    test_fraction: float = Field(0, ge=0, le=0.9, description="Share of rows a client holds out.")
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds held-out rows, batches and weights.")
    masking: bool = Field(True, description="Mask every reply, so that parents learn only sums.")
    on_dropout: Literal["wait", "continue"] = Field(
        "wait", description="Wait for a missing node, or go on without it."
    )
    deadline: float | None = Field(
        None,
        ge=0.1,
        le=604_800,
        description="Seconds to wait for a missing node; by default 600, or 10 with continue.",
    )
    quorum: float = Field(
        0.5, gt=0, le=1, description="With continue, the share of each group that must remain."
    )

    @property
    def patience(self) -> float:
        """The deadline in force, in seconds."""
        return self.deadline or (600.0 if self.on_dropout == "wait" else 10.0)

    def filled(self, **chosen: Any) -> Self:
        """This spec with the chosen values wherever none was given."""
        return self.model_copy(
            update={name: value for name, value in chosen.items() if getattr(self, name) is None}
        )

    @field_validator("positive", mode="before")
    @classmethod
    def _spell_as_text(cls, value: object) -> object:
        # JSON and YAML turn an unquoted 1 or yes into a number or a boolean.
        return str(value).lower() if isinstance(value, bool | int | float) else value

    @model_validator(mode="before")
    @classmethod
    def _suggest_nearest_field(cls, given: object) -> object:
        if isinstance(given, Mapping) and (unknown := given.keys() - cls.model_fields.keys()):
            raise ValidationError.from_exception_data(
                cls.__name__, [_unknown_field(name) for name in sorted(map(str, unknown))[:20]]
            )
        return given


def _unknown_field(name: str) -> InitErrorDetails:
    name = name[: limits.MAX_NAME_LENGTH].encode(errors="replace").decode()
    nearest = difflib.get_close_matches(name.lower(), Spec.model_fields, n=1, cutoff=0)[0]
    error = PydanticCustomError(
        "extra_forbidden", "unknown field; did you mean '{nearest}'?", {"nearest": nearest}
    )
    return InitErrorDetails(type=error, loc=(name,), input=None)


def parse_spec(fields: Mapping[str, Any]) -> Spec:
    try:
        return Spec.model_validate(fields)
    except ValidationError as error:
        raise SpecError(f"invalid spec: {describe_problems(error)}") from None


def merge_spec(spec: Spec | Mapping[str, Any] | None, overrides: Mapping[str, Any]) -> Spec:
    given = spec.model_dump() if isinstance(spec, Spec) else spec or {}
    fields = {**given, **overrides}
    lone = {name: [fields[name]] for name in NAME_LISTS if isinstance(fields.get(name), str)}
    return parse_spec(fields | lone)


def describe_problems(error: ValidationError) -> str:
    """Each field's problem on one line, without the offending values."""
    return "; ".join(
        f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}".removeprefix(": ")
        for problem in error.errors()[:10]
    )
