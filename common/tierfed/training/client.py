"""A client's part in training."""

import numpy as np

from tierfed.algorithms.registry import algorithm_of
from tierfed.models.base import Learner, Source
from tierfed.models.registry import family_named
from tierfed.plan import Plan
from tierfed.spec import Spec
from tierfed.tasks import Arrays, Task


class ClientTraining:
    """One client's data, read once for one run."""

    def __init__(self, spec: Spec, source: Source) -> None:
        self._node = source.node
        self._local = family_named(spec.model).local(spec, source)
        self._bound: tuple[Plan, Learner] | None = None

    def answer(self, plan: Plan | None, task: Task, state: Arrays) -> Arrays:
        # Overflow is caught where the reply is encoded; a warning here could print a value.
        with np.errstate(all="ignore"):
            if plan is None:
                return self._local.answer(task)
            learner = self.learner(plan)
            if task.kind == "held_out":
                learner.buffers = task.arrays.get("buffers", learner.buffers)
                return learner.held_out_sums(task.arrays["w"])
            return algorithm_of(plan).at_client(plan, task, state, learner, self._node)

    def learner(self, plan: Plan) -> Learner:
        if self._bound is None or self._bound[0] is not plan:
            if self._bound is not None and _same_model(self._bound[0], plan):
                self._bound = plan, self._bound[1]
            else:
                self._bound = None  # Frees the old design before the new one is built.
                self._bound = plan, self._local.learner(plan)
        return self._bound[1]


def _same_model(old: Plan, new: Plan) -> bool:
    return (old.encoding, old.model_notes) == (new.encoding, new.model_notes)
