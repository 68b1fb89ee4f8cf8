"""What the algorithms need of a model, on the client's side and on the cloud's."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from tierfed.plan import Plan
from tierfed.runs import DataSummary
from tierfed.spec import Spec
from tierfed.tables.options import ReadOptions
from tierfed.tasks import Array, Arrays, Children, Task


@dataclass(frozen=True)
class Source:
    """A client's data and its owner's settings for it."""

    node: str
    # A path, or something already in memory such as a frame.
    data: Path | object
    options: ReadOptions = field(default_factory=ReadOptions)
    forbidden: Collection[str] = ()
    # Models the owner installed by setting: name to "module:attribute", or to the object itself.
    models: dict[str, object] = field(default_factory=dict)


class Learner(Protocol):
    """A model over one client's rows. Losses are means over rows, without the penalty."""

    rows: int
    # Values that are averaged rather than trained, such as BatchNorm's; empty for most models.
    buffers: Array

    def loss(self, w: Array) -> float: ...

    def gradient(self, w: Array, batch: Array | None) -> Array:
        """Over the rows that `batch` indexes, or over all. The caller may overwrite the result."""

    def held_out_sums(self, w: Array) -> Arrays:
        """Sums over the held-out rows, from whose totals `Family.metrics` are computed."""


class Local(Protocol):
    """One client's side of a model, for one run."""

    def answer(self, task: Task) -> Arrays:
        """Replies to the tasks that `Family.prepare` sets."""

    def learner(self, plan: Plan) -> Learner: ...


@dataclass(frozen=True)
class Preparation:
    plan: Plan
    # The starting "w" and, if the model has any, "buffers".
    start: Arrays
    summary: DataSummary
    warnings: list[str]


class Family(Protocol):
    """A kind of model, such as logistic regression."""

    async def prepare(self, spec: Spec, edges: Children, max_parameters: int) -> Preparation:
        """At the cloud: agrees the plan with the clients, through sums."""

    def local(self, spec: Spec, source: Source) -> Local:
        """At a client: opens its data."""

    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]: ...
