"""Whether a model is within the tolerance of the optimum.

A level objective only suggests it. For a convex model the cloud then checks the Newton decrement
gᵀH⁻¹g, which is about twice the gap, by conjugate gradients on summed products with H.
"""

import numpy as np

from tierfed.algorithms import curvature, trend
from tierfed.algorithms.base import Conclusion
from tierfed.algorithms.metric import Metric, column_penalties
from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Children, Task

_MOST_PRODUCTS = 100
# A direction that curves this much less than the metric says counts as flat.
_FLAT = 1e-10
# A run has stalled if, at its present pace, closing its gap would take this many rounds.
_HOPELESS_ROUNDS = 10_000


def allowance(plan: Plan, objective: float) -> float:
    """The tolerance is in log-likelihood per row; for least squares, in residual variances."""
    unit = 1.0
    if plan.spec.model == "linear" and plan.encoding is not None:
        # An exact fit has no residual, so the label's own spread sets a floor.
        spread = plan.encoding.label_deviation or plan.encoding.label_mean or 1.0
        unit = max(2 * objective, 1e-6 * spread**2)
    elif plan.spec.model == "poisson" and plan.encoding is not None:
        # The loss of small rates is as small as they are, however poor the model.
        unit = min(1.0, plan.encoding.label_mean) or 1.0
    return (plan.spec.tolerance or 0) * unit


def is_worth_checking(plan: Plan, state: Arrays, objective: float, round: int) -> bool:
    if not plan.spec.tolerance or round < state.get("next_check", 0):
        return False
    rounds = 1 if curvature.is_convex(plan) else 3
    rounding = 1e-14 * abs(objective)
    return trend.has_levelled(state, allowance(plan, objective) + rounding, rounds)


async def conclude(plan: Plan, state: Arrays, edges: Children, drifts: bool) -> Conclusion:
    """`drifts` says whether the algorithm may come to rest away from the optimum."""
    checked = bool(plan.spec.tolerance) and curvature.is_convex(plan)
    sums = await edges.sum(Task("loss", {"slopes": checked}, model_of(state), plan.precision))
    objective = objective_of(plan, state["w"], sums)
    allowed, round = allowance(plan, objective), int(state["round"])
    same_rows = bool(state["objective_rows"] == sums["rows"])
    last_change = abs(objective - float(state["recent"][-1])) if same_rows else np.inf
    if not checked:
        level = last_change <= allowed and trend.has_levelled(state, allowed, 3)
        return Conclusion(objective, converged=level)

    decrement = await _decrement(plan, state["w"], sums, edges, allowed)
    state["next_check"] = np.asarray(round + max(2, round // 8))
    if decrement is None or decrement <= allowed:
        return Conclusion(objective, converged=decrement is not None)
    pace = max(last_change, float(np.ptp(state["recent"])))
    if drifts and pace * max(_HOPELESS_ROUNDS, plan.spec.rounds or 0) < decrement / 2:
        warning = (
            f"the run stalled in round {round}, about {decrement / 2:.1g} or more above the "
            f"optimum. {plan.spec.algorithm} leaves a gap where clients differ; use auto or "
            "hierf2admm to close it"
        )
        return Conclusion(objective, converged=False, hopeless=True, warnings=[warning])
    return Conclusion(objective, converged=False)


async def _decrement(
    plan: Plan, w: Array, sums: Arrays, edges: Children, allowed: float
) -> float | None:
    """A lower bound that is on the same side of `allowed` as gᵀH⁻¹g; None if that is unknown."""
    residual = sums["gradient"] / sums["rows"] + plan.penalty * w
    metric, floor = _metric_and_floor(plan, sums)
    found, direction, previous = 0.0, np.zeros_like(w), np.inf
    for _ in range(_MOST_PRODUCTS):
        if found + float(residual @ floor.solve(residual)) <= allowed:
            return found
        step = metric.solve(residual)
        size = float(residual @ step)
        direction, previous = step + size / previous * direction, size
        length = metric.length(direction)
        unit = direction / length
        summed = await edges.sum(Task("curve", {}, {"w": w, "direction": unit}, plan.precision))
        if summed["rows"] != sums["rows"]:
            return None
        product = summed["product"] / sums["rows"] + plan.penalty * unit
        distance = size / length / max(float(unit @ product), _FLAT)
        found += distance * size / length
        if found > allowed:
            return found
        residual = residual - distance * product
    return found if found <= allowed / 2 else None


def _metric_and_floor(plan: Plan, sums: Arrays) -> tuple[Metric, Metric]:
    """A metric like H, and one below it, with which a residual bounds what is left to find."""
    assert plan.encoding is not None
    mean = max(float(sums["curvature"] / sums["rows"]), 1e-12 * curvature.typical_curvature(plan))
    centre = sums["columns"] / (mean * sums["rows"])
    metric = Metric.of(plan, mean, centre[plan.encoding.dense_width :])
    spread = column_penalties(plan, len(centre)) + _FLAT * metric.spread
    if plan.encoding.intercept and plan.spec.model != "softmax":
        # H is its first row's outer product plus a covariance and the penalty.
        centre[0], spread[0] = 0, mean
        return metric, Metric(centre[:, None], spread)
    return metric, Metric(metric.centre, spread)


def answer(plan: Plan, task: Task, learner: Learner) -> Arrays:
    w, reply = task.arrays["w"], {"rows": np.asarray(float(learner.rows))}
    if task.kind == "curve":
        product = curvature.hessian_product(plan, learner, w, task.arrays["direction"])
        return reply | {"product": product}
    learner.buffers = task.arrays.get("buffers", learner.buffers)
    reply["loss"] = np.asarray(learner.rows * learner.loss(w))
    if task.values["slopes"]:
        curvatures = curvature.curvatures_at(plan, learner, w)
        reply["gradient"] = learner.rows * learner.gradient(w, None)
        reply["curvature"] = np.asarray(curvatures.sum())
        reply["columns"] = curvature.training_rows(learner).design.rmatvec(curvatures)
    return reply


def model_of(state: Arrays) -> Arrays:
    return {name: state[name] for name in ("w", "buffers") if name in state}


def objective_of(plan: Plan, w: Array, sums: Arrays) -> float:
    return float(sums["loss"] / sums["rows"]) + plan.penalty_at(w)
