"""An edge's part in newton-admm: its local problem, solved over its clients' sums."""

import numpy as np

from tierfed.inference.basis import Basis
from tierfed.inference.curvature import Curvature
from tierfed.inference.sums import Measure, flag_overflow, measure, pack, unpack
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Children, Task

# The local problem is solved once a step would add less than this share to the gain so far.
_ENOUGH = 1e-2
_LONGEST_STEP = 8.0


async def edge_round(plan: Plan, task: Task, state: Arrays, clients: Children) -> Arrays:
    """Replies with the loss and gradient at the cloud's w, and with H_c and g_c + H_c·(w − w_c):
    the edge's quadratic model around w_c.

    A model around any w_c is valid, and w_c = w gives a plain Newton step. So an edge falls back
    on that whenever its memory is missing or its clients change.
    """
    basis, w = Basis.from_arrays(plan, task.arrays), task.arrays["u"]
    # Two of the iterations measure w and w_c; the rest may search.
    budget, first = task.values["iterations"] - 2, task.values["first"]
    rho = task.values["rho"]
    remembers = "w_c" in state and state["digest"] == basis.digest
    at_w = at_w_c = None
    w_c = w
    if budget > 0 and (first or remembers):
        at_w = await measure(basis, w, clients, hessian=first, last=False)
        if not at_w.overflowed and (first or state["cohort"] == at_w.cohort):
            metric = at_w.hessian if first else unpack(state["H_c"])
            multiplier = 0 * w if first else -state["g_c"] - metric @ (w - state["w_c"])
            w_c = await _minimise(basis, w, at_w, multiplier, rho, metric, budget, clients)
            at_w_c = await measure(basis, w_c, clients, hessian=True)
    if at_w is None or at_w_c is None or at_w_c.overflowed or at_w_c.cohort != at_w.cohort:
        w_c = w
        at_w = at_w_c = await measure(basis, w, clients, hessian=True)

    if not at_w_c.overflowed:
        state.update(w_c=w_c, g_c=at_w_c.gradient, H_c=pack(at_w_c.hessian))
        state.update(cohort=np.asarray(at_w_c.cohort), digest=np.asarray(basis.digest))
    rows = at_w.rows
    return flag_overflow(
        {
            "rows": np.asarray(rows),
            "cohort": np.asarray(at_w.cohort),
            "overflows": np.asarray(float(at_w.overflowed)),
            "loss": np.asarray(rows * at_w.loss),
            "gradient": rows * at_w.gradient,
            "model_gradient": rows * (at_w_c.gradient + at_w_c.hessian @ (w - w_c)),
            "hessian": rows * pack(at_w_c.hessian),
        }
    )


async def _minimise(
    basis: Basis,
    w: Array,
    at_w: Measure,
    multiplier: Array,
    rho: float,
    metric: Array,
    budget: int,
    clients: Children,
) -> Array:
    """Minimises F_c(v) + π_c·v + (ρ/2)·(v − w)ᵀH_c(v − w) by damped BFGS steps, starting from the
    known curvature. Clients send only gradients for it, which are far cheaper than Hessians.
    """
    curvature = Curvature((1 + rho) * metric)
    v, value, gradient = w, at_w.loss, at_w.gradient + multiplier
    secants: list[tuple[Array, Array]] = []
    longest = _LONGEST_STEP
    for _ in range(budget):
        step = -_quasi_newton(curvature, secants, gradient)
        if -0.5 * step @ gradient <= _ENOUGH * (at_w.loss - value) + 1e-12 * at_w.loss:
            break
        step *= min(1, longest / np.abs(step).max())
        trial = await measure(basis, v + step, clients, hessian=False, last=False)
        if trial.cohort != at_w.cohort:
            break
        moved = v + step - w
        pull = rho * metric @ moved
        trial_value = trial.loss + (multiplier + 0.5 * pull) @ moved
        if trial.overflowed or not trial_value < value:
            longest = np.abs(step).max() / 3
            continue
        change = trial.gradient + multiplier + pull - gradient
        if step @ change > 0:
            secants.append((step, change))
        v, value, gradient, longest = v + step, trial_value, gradient + change, 2 * longest
    return v


def _quasi_newton(curvature: Curvature, secants: list[tuple[Array, Array]], slope: Array) -> Array:
    """BFGS's inverse Hessian times `slope`, by the two-loop recursion."""
    weights = []
    for step, change in reversed(secants):
        weights.append(step @ slope / (step @ change))
        slope = slope - weights[-1] * change
    solved = curvature.solve(slope)
    for (step, change), weight in zip(secants, reversed(weights), strict=True):
        solved += (weight - change @ solved / (step @ change)) * step
    return solved
