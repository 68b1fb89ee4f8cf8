"""How sharply the convex models of a table curve, found without forming a Hessian."""

from typing import TYPE_CHECKING, cast

import numpy as np

from tierfed.algorithms.metric import Metric, column_penalties
from tierfed.models.base import Learner
from tierfed.models.glm import GlmLearner
from tierfed.plan import Plan
from tierfed.tasks import Array

if TYPE_CHECKING:
    from tierfed.tables.design import Rows

# The most that a row's loss curves in its linear predictor. Poisson's has no bound.
_ROW_BOUNDS = {"logistic": 0.25, "linear": 1.0, "softmax": 0.5}
_POWER_STEPS = 15
_PROBES = 8


def is_convex(plan: Plan) -> bool:
    """Whether the model is one of the convex ones of a table, which the rest of this file needs."""
    return plan.spec.model in (*_ROW_BOUNDS, "poisson")


def typical_curvature(plan: Plan) -> float:
    assert plan.encoding is not None
    return _ROW_BOUNDS.get(plan.spec.model) or plan.encoding.label_mean or 1.0


def training_rows(learner: Learner) -> "Rows":
    return cast(GlmLearner, learner).train


def adaptive_metric(plan: Plan) -> Metric | None:
    """The metric that an adaptive run steps in."""
    shares = plan.algorithm_notes.get("level_shares")
    return None if shares is None else Metric.of(plan, typical_curvature(plan), np.array(shares))


def local_bound(plan: Plan, learner: Learner, metric: Metric) -> float:
    """The largest eigenvalue of M⁻¹·H for one client's rows, by power iteration."""
    design, curvatures = training_rows(learner).design, _row_curvatures(plan, learner)
    penalties = column_penalties(plan, design.width)[:, 0]
    random = np.random.default_rng(0)
    direction, bound = metric.from_root(random.uniform(0.5, 1.5, design.width)), 0.0
    for _ in range(_POWER_STEPS):
        direction /= metric.length(direction) or 1
        product = design.rmatvec(curvatures * design.matvec(direction)) / design.rows
        direction = metric.solve(product + penalties * direction)
        bound = metric.length(direction)
    if (batch := plan.spec.batch_size) and batch < design.rows:
        # A minibatch curves more sharply, by its longest row's share. Random probes give lengths.
        probes = metric.from_root(random.choice([-1.0, 1.0], (design.width, _PROBES)))
        bound += float((curvatures * (design.matvec(probes) ** 2).mean(axis=1)).max()) / batch
    return bound


def excess_curvature(plan: Plan, learner: Learner, w: Array) -> float:
    """How much a step from w must shrink, as Poisson's curvature outgrows `local_bound`."""
    if plan.spec.model in _ROW_BOUNDS:
        return 1.0
    means = np.exp(training_rows(learner).design.matvec(w))
    return max(1.0, float((means / _row_curvatures(plan, learner)).max()) / 2)


def curvatures_at(plan: Plan, learner: Learner, w: Array) -> Array:
    """Each row's curvature at w; for softmax, its bound."""
    if isinstance(learner, GlmLearner):
        return learner.family.curvature(learner.train.design.matvec(w))
    return np.full(learner.rows, typical_curvature(plan))


def hessian_product(plan: Plan, learner: Learner, w: Array, direction: Array) -> Array:
    """The summed loss's Hessian at w times a direction of unit length in the metric."""
    if isinstance(learner, GlmLearner):
        design = learner.train.design
        return design.rmatvec(curvatures_at(plan, learner, w) * design.matvec(direction))
    reach = 1e-5
    ahead = learner.gradient(w + reach * direction, None).copy()
    behind = learner.gradient(w - reach * direction, None)
    return np.asarray(learner.rows * (ahead - behind) / (2 * reach))


def _row_curvatures(plan: Plan, learner: Learner) -> Array | float:
    typical = typical_curvature(plan)
    if plan.spec.model in _ROW_BOUNDS:
        return typical
    # Poisson's curvature is the fitted count, which goes from the mean count towards the row's.
    return np.asarray(np.maximum(training_rows(learner).labels, typical))
