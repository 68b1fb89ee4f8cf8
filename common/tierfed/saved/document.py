"""`model.json`: all that prediction needs. Every version of it must open for ever."""

import json
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from tierfed.errors import DataError
from tierfed.models.layout import ParameterLayout
from tierfed.spec import describe_problems
from tierfed.tables.encoding import Encoding

FORMAT_VERSION = 1
REGRESSIONS = ("logistic", "linear", "poisson")


class ModelDocument(BaseModel):
    """A trained model. Regressions have `coefficients`; other models have a `layout`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format_version: Literal[1] = 1
    model: str = Field(description="The kind of model, as the spec named it.")
    label: str = Field(description="The outcome column.")
    rows: int = Field(0, description="Rows trained on.")
    rounds: int = Field(0, description="Cloud rounds that produced it.")
    converged: bool | None = Field(None, description="Whether the run met its tolerance.")
    l2: float = Field(0, description="The penalty it was trained with.")
    seed: int = Field(0, ge=0, description="The run's seed, from which frozen parameters came.")
    coefficients: dict[str, float] | None = Field(
        None, description="By name, in each column's own units; for softmax, as 'class: name'."
    )
    standard_errors: dict[str, Annotated[float, Field(ge=0)]] | None = Field(
        None, description="In the same form, with l2 = 0."
    )
    degrees_of_freedom: float | None = Field(
        None, gt=0, description="Intervals use Student's t if this is given, else the normal."
    )
    dropped: dict[str, str] = Field({}, description="Coefficients left out, with the reason.")
    separated: list[str] = Field([], description="Coefficients that have no finite estimate.")
    encoding: Encoding | None = Field(None, description="None if the model reads its own data.")
    layout: ParameterLayout | None = Field(None, description="The model's named arrays.")
    parameters: dict[str, list[float]] | None = Field(
        None, description="Those arrays in row-major order, unless model.safetensors holds them."
    )
    weights_sha256: str | None = Field(None, description="Of model.safetensors, if there is one.")

    @property
    def classes(self) -> list[str]:
        """A classifier's labels in the order of its probabilities; for logistic, positive last."""
        return self.encoding.classes if self.encoding else []

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.model in REGRESSIONS:
            self._check_regression()
        elif self.layout is None or (self.parameters is None) == (self.weights_sha256 is None):
            raise ValueError("it needs a layout, and either parameters or weights_sha256")
        elif self.parameters is not None:
            sizes = {name: len(values) for name, values in self.parameters.items()}
            if sizes != {tensor.name: tensor.size for tensor in self.layout.tensors}:
                raise ValueError("its parameters do not fit its layout")
        if self.layout is not None and self.model in ("softmax", "mlp"):
            self._check_network(self.layout)
        return self

    def _check_network(self, layout: ParameterLayout) -> None:
        if self.encoding is None:
            raise ValueError("it needs an encoding")
        found = [(tensor.name, tensor.shape) for tensor in layout.tensors]
        expected: list[tuple[str, tuple[int, ...]]] = []
        if self.model == "softmax":
            expected.append(("weight", (self.encoding.width, len(self.classes))))
        else:
            hidden = [tensor.size for tensor in layout.tensors[1:-2:2]]
            widths = [self.encoding.width - self.encoding.intercept, *hidden, len(self.classes)]
            for layer, shape in enumerate(pairwise(widths)):
                expected += [(f"{layer}.weight", shape), (f"{layer}.bias", shape[1:])]
        if found != expected:
            raise ValueError("its layout does not fit its encoding")

    def _check_regression(self) -> None:
        if self.encoding is None or self.coefficients is None or self.layout is not None:
            raise ValueError("it needs an encoding and coefficients, and no layout")
        if odd := self.coefficients.keys() ^ set(self.encoding.names):
            raise ValueError(f"its coefficients and its encoding disagree on {min(odd)!r}")
        if len(self.classes) != (2 if self.model == "logistic" else 0):
            raise ValueError(f"its classes do not suit a {self.model} model")


def parse_document(content: bytes, where: str) -> ModelDocument:
    """`where` names the file or address in an error."""
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError):
        raise DataError(f"{where} is not JSON, or is cut short; download the model again") from None
    if not isinstance(fields, dict) or not {"format_version", "model"} <= fields.keys():
        raise DataError(f"{where} is not a tierfed model; give the folder that --out named")
    version = fields["format_version"]
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{where} has format_version {version}, and this tierfed reads up to "
            f"{FORMAT_VERSION}; upgrade tierfed"
        )
    try:
        return ModelDocument.model_validate(fields)
    except ValidationError as error:
        problems = describe_problems(error).replace("Value error, ", "")
        raise DataError(f"{where} is damaged ({problems}); download the model again") from None
