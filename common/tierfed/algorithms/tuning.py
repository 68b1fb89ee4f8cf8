"""Chooses the settings that a spec leaves open, from sums alone."""

from collections.abc import Collection

import numpy as np

from tierfed.algorithms.curvature import is_convex, local_bound, training_rows
from tierfed.algorithms.metric import Metric
from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.spec import Spec
from tierfed.tasks import Arrays, Children, Task

_PAPERS_TABLE = {"learning_rate": 0.01, "sigma_edge": 0.1, "sigma_client": 0.1}
# In units of curvature. On a quadratic, a round is then stable for any τ and L.
_ADAPTIVE_SIGMAS = {"sigma_edge": 0.05, "sigma_client": 0.3}
# μ times the sharpest client's curvature, and how much of that each σ takes if it is left open.
_STEP_BUDGET = 1.3
_SIGMA_BUDGETS = {"sigma_edge": 0.05, "sigma_client": 0.5}
# Poisson's curvature explodes where a round overshoots, so its steps are shorter and more damped.
_POISSON_MARGIN = 4
_POISSON_SIGMA_BUDGETS = {"sigma_edge": 0.4, "sigma_client": 0.5}


async def calibrate(plan: Plan, edges: Children, sigmas: Collection[str]) -> Plan:
    """`sigmas` names the penalties that the algorithm uses."""
    names = ["learning_rate", *sigmas]
    missing = [name for name in names if getattr(plan.spec, name) is None]
    # Without a multiplier at each client, local steps drift and leave a gap.
    exact = "sigma_client" in sigmas
    spec = plan.spec.filled(
        rounds=300 if exact else 100,
        iterations=6,
        local_steps=4,
        iterations_growth=0.0,
        batch_size=0,
        # Without a penalty, this puts each coefficient within 1e-4 of a standard error.
        tolerance=1e-9 / (1 if plan.spec.l2 else plan.rows) if exact else 1e-6,
        adaptive=missing == names and is_convex(plan),
    )
    if not is_convex(plan):
        return plan.changed(spec=spec.filled(**{name: _PAPERS_TABLE[name] for name in names}))
    if spec.adaptive:
        spec = spec.filled(**{name: _ADAPTIVE_SIGMAS[name] for name in sigmas})
        spec = spec.filled(learning_rate=1 / (1 + sum(getattr(spec, name) for name in sigmas)))
        sums = await edges.sum(Task("levels", precision="integer"))
        shares = (sums["levels"] / sums["rows"]).tolist()
        return plan.changed(spec=spec, algorithm_notes={"level_shares": shares})
    if missing:
        spec = await _with_plain_steps(plan, spec, edges, sigmas)
    return plan.changed(spec=spec)


async def _with_plain_steps(
    plan: Plan, spec: Spec, edges: Children, sigmas: Collection[str]
) -> Spec:
    """One μ must suit the sharpest client, and a σ weighs most on the smallest.

    Neither client can be known, but a 4-norm over all of them is a sum and bounds the worst.
    """
    sums = await edges.sum(Task("bounds", {"unit": 1.0, "power": 1}, precision="wide"))
    unit = float(sums["bound"]) or 1.0
    sums = await edges.sum(Task("bounds", {"unit": unit, "power": 4}, precision="wide"))
    norms = {name: float(total) ** 0.25 for name, total in sums.items()}
    curvature, budget = unit * norms["bound"] or 1.0, _STEP_BUDGET
    shares = _SIGMA_BUDGETS
    if spec.model == "poisson":
        curvature, shares = _POISSON_MARGIN * curvature, _POISSON_SIGMA_BUDGETS
    for name in sigmas:
        if (given := getattr(spec, name)) is None:
            budget -= shares[name]
        else:
            curvature += given * norms[name]
    mu = spec.learning_rate or budget / curvature
    chosen = {name: shares[name] / (mu * norms[name]) for name in sigmas}
    chosen["learning_rate"] = mu
    # Short enough to read and retype, and within what a spec accepts.
    return spec.filled(**{name: min(float(f"{x:.3g}"), 1e30) for name, x in chosen.items()})


async def bounds_at_edge(plan: Plan, task: Task, clients: Children) -> Arrays:
    sums = await clients.sum(task)
    # σ_c and σ_k reach a client's gradient times D/(D_k·N_c) and D_c/D_k.
    power, inverse_sizes = task.values["power"], sums["inverse_rows"]
    return {
        "bound": sums["bound"],
        "sigma_edge": (plan.rows / clients.size) ** power * inverse_sizes,
        "sigma_client": sums["rows"] ** power * inverse_sizes,
    }


def answer(plan: Plan, task: Task, learner: Learner) -> Arrays:
    design, rows = training_rows(learner).design, np.asarray(learner.rows)
    if task.kind == "levels":
        counts = design.rmatvec(np.ones(design.rows))[design.dense_width :]
        return {"rows": rows, "levels": counts.astype(np.int64)}
    bound = local_bound(plan, learner, Metric.plain(design.width)) / task.values["unit"]
    power = task.values["power"]
    return {"rows": rows, "bound": np.asarray(bound) ** power, "inverse_rows": (1 / rows) ** power}
