"""Logistic, linear and Poisson regression: a loss of the linear predictor η = x·w."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal

import numpy as np

from tierfed.models.base import Local, Preparation, Source
from tierfed.models.tabular import TabularLocal
from tierfed.plan import Plan
from tierfed.spec import Spec
from tierfed.tables.agreement import agree_encoding
from tierfed.tables.encoding import Encoding
from tierfed.tasks import Array, Arrays, Children, Precision

if TYPE_CHECKING:
    from tierfed.tables.design import Rows


class Glm(ABC):
    outcome: Literal["binary", "number", "count"]

    @abstractmethod
    def losses(self, eta: Array, labels: Array) -> Array: ...

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The expected label; less the label, it is the loss's derivative in η."""

    @abstractmethod
    def curvature(self, eta: Array) -> Array:
        """The loss's second derivative in η."""

    async def prepare(self, spec: Spec, edges: Children, max_parameters: int) -> Preparation:
        agreed = await agree_encoding(spec, self.outcome, edges)
        encoding = agreed.encoding
        plan = Plan(
            spec=spec,
            rows=agreed.summary.rows,
            encoding=encoding,
            size=encoding.width,
            precision=_precision(encoding),
            unpenalized=[(0, 1)] if spec.intercept and not spec.penalize_intercept else [],
        )
        return Preparation(plan, {"w": np.zeros(plan.size)}, agreed.summary, agreed.warnings)

    def local(self, spec: Spec, source: Source) -> Local:
        return TabularLocal(spec, source, lambda plan, train, test: GlmLearner(self, train, test))

    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]:
        return {"loss": float(sums["loss"] / sums["rows"])} if sums["rows"] else {}


def _precision(encoding: Encoding) -> Precision:
    """The wide ring, at four times the bytes, only where the design is far from unit scale."""
    magnitudes = [
        np.hypot(column.mean - column.shift, column.deviation) / column.scale
        for column in encoding.numbers
    ]
    magnitudes.append(np.hypot(encoding.label_mean, encoding.label_deviation))
    return "double" if all(size == 0 or 1e-2 < size < 1e3 for size in magnitudes) else "wide"


class Logistic(Glm):
    outcome = "binary"

    def losses(self, eta: Array, labels: Array) -> Array:
        return np.asarray(np.logaddexp(0, (1 - 2 * labels) * eta))

    def mean(self, eta: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-eta)))

    def curvature(self, eta: Array) -> Array:
        tail = np.exp(-np.abs(eta))
        return np.asarray(tail / (1 + tail) ** 2)


class Linear(Glm):
    outcome = "number"

    def losses(self, eta: Array, labels: Array) -> Array:
        return np.asarray(0.5 * (eta - labels) ** 2)

    def mean(self, eta: Array) -> Array:
        return eta

    def curvature(self, eta: Array) -> Array:
        return np.ones_like(eta)


class Poisson(Glm):
    outcome = "count"

    def losses(self, eta: Array, labels: Array) -> Array:
        """Half the deviance, in a form that keeps its digits when counts are huge."""
        excess = eta - np.log(np.where(labels > 0, labels, 1))
        return np.where(labels > 0, labels * (np.expm1(excess) - excess), np.exp(eta))

    def mean(self, eta: Array) -> Array:
        return np.asarray(np.exp(eta))

    def curvature(self, eta: Array) -> Array:
        return np.asarray(np.exp(eta))


class GlmLearner:
    def __init__(self, family: Glm, train: "Rows", test: "Rows") -> None:
        self.family = family
        self.train = train
        self.test = test
        self.rows = train.design.rows
        self.buffers: Array = np.zeros(0)

    def loss(self, w: Array) -> float:
        eta = self.train.design.matvec(w)
        return float(self.family.losses(eta, self.train.labels).sum()) / self.rows

    def gradient(self, w: Array, batch: Array | None) -> Array:
        design, labels = self.train.design, self.train.labels
        if batch is not None:
            design, labels = design.take(batch), labels[batch]
        gradient = design.rmatvec(self.family.mean(design.matvec(w)) - labels)
        gradient /= len(labels)
        return gradient

    def held_out_sums(self, w: Array) -> Arrays:
        losses = self.family.losses(self.test.design.matvec(w), self.test.labels)
        return {"rows": np.asarray(len(losses)), "loss": losses.sum()}
