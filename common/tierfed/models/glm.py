"""Logistic, linear and Poisson regression: a loss of the linear predictor η = x·w."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal

import numpy as np

from tierfed.models import glm_metrics
from tierfed.models.base import Local, Preparation, Source
from tierfed.models.tabular import TabularLocal
from tierfed.plan import Plan
from tierfed.spec import Spec
from tierfed.tables.agreement import agree_encoding
from tierfed.tables.encoding import Encoding
from tierfed.tasks import Array, Arrays, Children, Precision

if TYPE_CHECKING:
    from tierfed.tables.design import Design, Rows


class Glm(ABC):
    outcome: Literal["binary", "number", "count"]
    # Whether the curvature is constant, so that one Newton step is exact.
    quadratic = False

    @abstractmethod
    def losses(self, eta: Array, labels: Array) -> Array: ...

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The expected label; less the label, it is the loss's derivative in η."""

    @abstractmethod
    def curvature(self, eta: Array) -> Array:
        """The loss's second derivative in η."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """The η that predicts this mean."""

    @abstractmethod
    def held_out_sums(self, plan: Plan, w: Array, eta: Array, labels: Array) -> Arrays: ...

    @abstractmethod
    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]: ...

    def slopes(self, eta: Array, labels: Array) -> Array:
        """The loss's derivative in η."""
        return np.asarray(self.mean(eta) - labels)

    def units(self, plan: Plan) -> tuple[float, float]:
        """The typical sizes of the loss and of a change in η."""
        return 1.0, 1.0

    def start(self, plan: Plan) -> Array:
        """The model that predicts the pooled mean for every row, if it can."""
        assert plan.encoding is not None
        w = np.zeros(plan.size)
        w[_constant_columns(plan.encoding)] = self.link(plan.encoding.label_mean)
        return w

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
        return TabularLocal(
            spec, source, lambda plan, train, test: GlmLearner(self, plan, train, test)
        )


def _constant_columns(encoding: Encoding) -> range:
    """The columns that add up to 1 in every row: the intercept, or else the first category's."""
    if encoding.intercept or not encoding.categories:
        return range(encoding.intercept)
    return range(encoding.dense_width, encoding.dense_width + len(encoding.categories[0].levels))


def _has_free_intercept(plan: Plan) -> bool:
    assert plan.encoding is not None
    if plan.spec.l2:
        return plan.spec.intercept and not plan.spec.penalize_intercept
    return bool(_constant_columns(plan.encoding))


def _defined(**metrics: float | None) -> dict[str, float]:
    return {name: float(value) for name, value in metrics.items() if value is not None}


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

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean))) if 0 < mean < 1 else 0.0

    def slopes(self, eta: Array, labels: Array) -> Array:
        # Unlike mean − label, this keeps its digits for a row that is predicted almost surely.
        signs = 1 - 2 * labels
        return np.asarray(signs * self.mean(signs * eta))

    def held_out_sums(self, plan: Plan, w: Array, eta: Array, labels: Array) -> Arrays:
        assert plan.encoding is not None
        centre = self.link(plan.encoding.label_mean) if _has_free_intercept(plan) else 0
        return glm_metrics.loss_sums(self.losses(eta, labels)) | {
            "correct": np.asarray(float(np.sum((eta > 0) == (labels > 0)))),
            "histogram": glm_metrics.score_histogram(plan.encoding, w, eta - centre, labels),
        }

    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]:
        return _defined(
            log_loss=glm_metrics.mean_loss(sums),
            accuracy=float(sums["correct"] / sums["rows"]) if sums["rows"] else None,
            auc=glm_metrics.area_under_curve(sums["histogram"]),
        )


class Linear(Glm):
    outcome = "number"
    quadratic = True

    def losses(self, eta: Array, labels: Array) -> Array:
        return np.asarray(0.5 * (eta - labels) ** 2)

    def mean(self, eta: Array) -> Array:
        return eta

    def curvature(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def link(self, mean: float) -> float:
        return mean

    def units(self, plan: Plan) -> tuple[float, float]:
        assert plan.encoding is not None
        mean, deviation = plan.encoding.label_mean, plan.encoding.label_deviation
        spread = deviation if _has_free_intercept(plan) else float(np.hypot(mean, deviation))
        unit = spread or abs(mean) or 1.0
        return unit**2, unit

    def held_out_sums(self, plan: Plan, w: Array, eta: Array, labels: Array) -> Arrays:
        assert plan.encoding is not None
        loss_unit, unit = self.units(plan)
        centred = (labels - plan.encoding.label_mean) / unit
        return glm_metrics.loss_sums(self.losses(eta, labels) / loss_unit) | glm_metrics.label_sums(
            centred
        )

    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]:
        loss = glm_metrics.mean_loss(sums)
        return _defined(
            rmse=None if loss is None else np.sqrt(2 * loss * self.units(plan)[0]),
            r2=glm_metrics.explained_share(sums),
        )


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

    def link(self, mean: float) -> float:
        return float(np.log(mean)) if mean > 0 else 0.0

    def units(self, plan: Plan) -> tuple[float, float]:
        assert plan.encoding is not None
        mean = plan.encoding.label_mean
        return (mean or 1.0) if _has_free_intercept(plan) else max(mean, 1.0), 1.0

    def held_out_sums(self, plan: Plan, w: Array, eta: Array, labels: Array) -> Arrays:
        return glm_metrics.loss_sums(self.losses(eta, labels) / self.units(plan)[0])

    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]:
        loss = glm_metrics.mean_loss(sums)
        return _defined(deviance=None if loss is None else 2 * loss * self.units(plan)[0])


class GlmLearner:
    def __init__(self, family: Glm, plan: Plan, train: "Rows", test: "Rows") -> None:
        self.family = family
        self._plan = plan
        self.train = train
        self.test = test
        self.rows = train.design.rows
        self.buffers: Array = np.zeros(0)
        self._transformed: tuple[Array, Design] | None = None

    def transformed_design(self, basis: Array) -> "Design":
        if self._transformed is None or not np.array_equal(self._transformed[0], basis):
            self._transformed = None  # Frees the old one first.
            self._transformed = basis.copy(), self.train.design.transformed(basis)
        return self._transformed[1]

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
        eta = self.test.design.matvec(w)
        return self.family.held_out_sums(self._plan, w, eta, self.test.labels)
