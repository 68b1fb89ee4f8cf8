"""A client's part in an iteration: L gradient steps, with or without a multiplier of its own."""

import zlib
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Task


def iterate(plan: Plan, task: Task, state: Arrays, learner: Learner, node: str) -> Arrays:
    """Starts from v = w_c and steps v −= μ·g, where

        g = ∇f_k(v)
          + D/(D_k·N_c) · (π_c + σ_c·(v − w))      under an ADMM top layer
          + D_c/D_k · (π_k + σ_k·(v − w_c))        under an ADMM lower layer

    The last two terms and the penalty are linear in v, so they are gathered as slope·v + offset.
    The edge divides Σ"model" by Σ"weight".
    """
    given, w_c, rows = task.values, task.arrays["w_c"], learner.rows
    mu, sigma_k = given["mu"], given.get("sigma_k")
    if "buffers" in task.arrays:
        learner.buffers = task.arrays["buffers"]
    reply = {"rows": np.asarray(float(rows))}
    if given["index"] == 0:
        reply["loss"] = np.asarray(rows * learner.loss(w_c))

    slope, offset = 0.0, None
    if "sigma_c" in given:
        # The pull stays the same all round, so it comes once and is not saved.
        pull = state["pull"] = task.arrays["pull"] if given["index"] == 0 else state["pull"]
        if task.last:
            del state["pull"]
        share = plan.rows / (rows * given["clients"])
        slope, offset = share * given["sigma_c"], share * pull
    if sigma_k is not None:
        share, multiplier = given["edge_rows"] / rows, state.get("multiplier", 0)
        slope, offset = slope + share * sigma_k, offset + share * (multiplier - sigma_k * w_c)

    v, slopes = w_c, plan.penalty + slope
    for batch in _batches(plan, task, rows, node):
        g = learner.gradient(v, batch)
        g += slopes * v
        if offset is not None:
            g += offset
        g *= -mu
        g += v
        v = g

    if sigma_k is None:
        reply |= {"model": rows * v, "weight": reply["rows"]}
    else:
        state["multiplier"] = multiplier + sigma_k * (v - w_c)
        # σ_k·v + π_k with the common σ_k divided out, as in the top layer.
        reply |= {"model": v + state["multiplier"] / sigma_k, "weight": np.asarray(1.0)}
    if "buffers" in task.arrays:
        reply["buffers"] = rows * learner.buffers
    return reply


def _batches(plan: Plan, task: Task, rows: int, node: str) -> Iterator[Array | None]:
    steps, size = plan.spec.local_steps or 1, plan.spec.batch_size
    if not size or size >= rows:
        return repeat(None, steps)
    seed = [plan.spec.seed, task.round, task.values["index"], zlib.crc32(node.encode())]
    generator = np.random.default_rng(seed)
    return (generator.choice(rows, size, replace=False) for _ in range(steps))
