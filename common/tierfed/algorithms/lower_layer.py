"""A client's part in an iteration: L gradient steps, with or without a multiplier of its own.

The paper's rules also run for many clients at once, if the learner's `rows` is a column and its
gradient has a row for each client. The simulator uses that.
"""

import zlib
from collections.abc import Iterable
from itertools import repeat

import numpy as np

from tierfed.algorithms import acceleration, curvature
from tierfed.algorithms.metric import Metric
from tierfed.algorithms.top_layer import raise_multiplier, weighted
from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Task


def iterate(plan: Plan, task: Task, state: Arrays, learner: Learner, node: str) -> Arrays:
    """Starts from v = w_c and steps v −= μ·g, where

        g = ∇f_k(v)
          + D/(D_k·N_c) · (π_c + σ_c·(v − w))      under an ADMM top layer
          + D_c/D_k · (π_k + σ_k·(v − w_c))        under an ADMM lower layer

    An adaptive run has M⁻¹·∇f_k/L_k for ∇f_k and 1 for both factors, and the client counts as
    D_k·L_k rows; L_k is its own curvature bound. A network has M = L_k = 1.
    The edge divides Σ"model" by Σ"weight".
    """
    given, w_c, rows = task.values, task.arrays["w_c"], learner.rows
    scaled, admm = "mixture" in given, "sigma_k" in given
    if "buffers" in task.arrays:
        learner.buffers = task.arrays["buffers"]
    reply = {"rows": np.asarray(rows, float)}
    if given["index"] == 0:
        reply["loss"] = np.asarray(rows * learner.loss(w_c))
        _begin_round(plan, task, state, learner)

    # Each layer's term is strength·(v − anchor).
    pulls = []
    if "sigma_c" in given:
        factor = 1 if plan.spec.adaptive else plan.rows / (rows * given["clients"])
        pulls.append((factor * given["sigma_c"], state["anchor"]))
    if admm:
        factor = 1 if plan.spec.adaptive else given["edge_rows"] / rows
        anchor = w_c - state["multiplier"] if "multiplier" in state else w_c
        pulls.append((factor * given["sigma_k"], anchor))
    batches = _batches(plan, task, rows, node)
    if scaled:
        v = _scaled_steps(plan, learner, w_c, given["mu"], pulls, batches, state)
    else:
        v = _plain_steps(plan, learner, w_c, given["mu"], pulls, batches)

    if admm:
        v += raise_multiplier(state, v, w_c)
    alike = admm and not plan.spec.adaptive
    weight = rows * float(state["bound"]) if scaled else None if alike else rows
    reply |= weighted(v, weight)
    if "buffers" in task.arrays:
        reply["buffers"] = rows * learner.buffers
    if task.last:
        # It comes anew with each round, so it need not be saved.
        state.pop("anchor", None)
        if scaled and admm:
            share, keep = float(reply["weight"]) / plan.rows, given["mixture"]["keep"]
            metric = Metric(state["centre"], state["spread"])
            reply |= acceleration.remember(state, "multiplier", metric, share, keep, task.round)
    return reply


def _begin_round(plan: Plan, task: Task, state: Arrays, learner: Learner) -> None:
    given = task.values
    if "sigma_c" in given:
        state["anchor"] = task.arrays["anchor"]
    if "bound" not in state and (metric := curvature.adaptive_metric(plan)):
        # The bound stays with the client. No client counts for less than its rows.
        bound = np.asarray(max(1.0, curvature.local_bound(plan, learner, metric)))
        state.update(bound=bound, centre=metric.centre, spread=metric.spread)
    if "mixture" in given and "sigma_k" in given:
        mixture = acceleration.Mixture(**given["mixture"])
        acceleration.recall(state, "multiplier", mixture, task.round)


def _plain_steps(
    plan: Plan,
    learner: Learner,
    v: Array,
    mu: float,
    pulls: list[tuple[float, Array]],
    batches: Iterable[Array | None],
) -> Array:
    """The pulls and the penalty are linear in v, so a step is v = kept·v + shift − μ·∇loss."""
    l2, shift = plan.spec.l2, None
    kept = 1 - mu * (l2 + sum(strength for strength, _ in pulls))
    for strength, anchor in pulls:
        term = (mu * strength) * anchor
        shift = term if shift is None else np.add(term, shift, out=term)
    for step, batch in enumerate(batches):
        change = learner.gradient(v, batch)
        for start, end in plan.unpenalized:
            change[..., start:end] -= l2 * v[..., start:end]
        change *= -mu
        if shift is not None:
            change += shift
        # The first v is the task's, which is not ours to overwrite.
        v = np.multiply(v, kept, out=v if step else np.empty(change.shape, v.dtype))
        v += change
    return v


def _scaled_steps(
    plan: Plan,
    learner: Learner,
    v: Array,
    mu: float,
    pulls: list[tuple[float, Array]],
    batches: Iterable[Array | None],
    state: Arrays,
) -> Array:
    metric = Metric(state["centre"], state["spread"] * state["bound"])
    for batch in batches:
        g = metric.solve(learner.gradient(v, batch) + plan.penalty * v)
        for strength, anchor in pulls:
            g += strength * (v - anchor)
        v = v - mu / curvature.excess_curvature(plan, learner, v) * g
    return v


def _batches(plan: Plan, task: Task, rows: int, node: str) -> Iterable[Array | None]:
    steps, size = plan.spec.local_steps or 1, plan.spec.batch_size
    if not size or size >= rows:
        return repeat(None, steps)
    seed = [plan.spec.seed, task.round, task.values["index"], zlib.crc32(node.encode())]
    generator = np.random.default_rng(seed)
    return (generator.choice(rows, size, replace=False) for _ in range(steps))
