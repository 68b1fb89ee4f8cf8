"""Multinomial logistic regression: one column of weights for each class."""

from typing import TYPE_CHECKING

import numpy as np

from tierfed.models.base import Local, Preparation, Source
from tierfed.models.layout import ParameterLayout, Tensor
from tierfed.models.learner import held_out_metrics
from tierfed.models.planning import plan_for, require_within
from tierfed.models.tabular import TabularLocal
from tierfed.plan import Plan
from tierfed.spec import Spec
from tierfed.tables.agreement import agree_encoding
from tierfed.tasks import Array, Arrays, Children

if TYPE_CHECKING:
    from tierfed.tables.design import Rows

_UNPENALISED = (
    "softmax gives no standard errors and is not checked for separation, so with l2 = 0 a large "
    "coefficient may mean nothing; set l2 above 0"
)


def log_probabilities(scores: Array) -> Array:
    shifted = scores - scores.max(axis=1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True)))


def cross_entropy(scores: Array, labels: Array) -> tuple[float, Array]:
    """The mean of −log p(label), and its gradient in the scores."""
    logs, chosen = log_probabilities(scores), (np.arange(len(labels)), labels.astype(np.intp))
    slopes = np.exp(logs)
    slopes[chosen] -= 1
    slopes /= len(labels)
    return -float(logs[chosen].mean(dtype=np.float64)), slopes


class Softmax:
    async def prepare(self, spec: Spec, edges: Children, max_parameters: int) -> Preparation:
        agreed = await agree_encoding(spec, "classes", edges)
        encoding, classes = agreed.encoding, len(agreed.encoding.classes)
        weight = Tensor(name="weight", shape=(encoding.width, classes), dtype="float64")
        layout = ParameterLayout(tensors=(weight,))
        require_within(layout.size, max_parameters)
        plan = plan_for(spec, layout, agreed.summary, encoding)
        if spec.intercept and not spec.penalize_intercept:
            plan = plan.changed(unpenalized=[(0, classes)])
        warnings = agreed.warnings + [_UNPENALISED] * (spec.l2 == 0)
        return Preparation(plan, {"w": np.zeros(plan.size)}, agreed.summary, warnings)

    def local(self, spec: Spec, source: Source) -> Local:
        return TabularLocal(spec, source, lambda plan, train, test: SoftmaxLearner(train, test))

    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]:
        return held_out_metrics(plan, sums)


class SoftmaxLearner:
    """Works on the design itself, so that wide categories stay sparse."""

    def __init__(self, train: "Rows", test: "Rows") -> None:
        self.train = train
        self.test = test
        self.rows = train.design.rows
        self.buffers: Array = np.zeros(0)

    def loss(self, w: Array) -> float:
        return cross_entropy(self.train.design.matvec(self._weight(w)), self.train.labels)[0]

    def gradient(self, w: Array, batch: Array | None) -> Array:
        design, labels = self.train.design, self.train.labels
        if batch is not None:
            design, labels = design.take(batch), labels[batch]
        return design.rmatvec(cross_entropy(design.matvec(self._weight(w)), labels)[1]).ravel()

    def held_out_sums(self, w: Array) -> Arrays:
        scores, labels = self.test.design.matvec(self._weight(w)), self.test.labels
        loss = cross_entropy(scores, labels)[0] if len(labels) else 0.0
        return {
            "rows": np.asarray(len(labels)),
            "loss": np.asarray(len(labels) * loss),
            "score": np.sum(scores.argmax(axis=1) == labels),
        }

    def _weight(self, w: Array) -> Array:
        return w.reshape(self.train.design.width, -1)
