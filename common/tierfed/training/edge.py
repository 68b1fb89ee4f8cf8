"""An edge's part in training."""

import numpy as np

from tierfed.algorithms.registry import algorithm_of
from tierfed.plan import Plan
from tierfed.tasks import Arrays, Children, Task


async def answer_at_edge(plan: Plan | None, task: Task, state: Arrays, clients: Children) -> Arrays:
    if plan is None or task.kind == "held_out":
        return await clients.sum(task)
    with np.errstate(all="ignore"):
        return await algorithm_of(plan).at_edge(plan, task, state, clients)
