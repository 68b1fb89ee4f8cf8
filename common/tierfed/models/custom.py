"""A model that only the clients have. The cloud learns all it needs of it through sums."""

import numpy as np

from tierfed.models.base import Local, Preparation, Source
from tierfed.models.consensus import agree
from tierfed.models.custom_local import CustomLocal, Traits
from tierfed.models.defaults import with_defaults
from tierfed.models.layout import ParameterLayout
from tierfed.models.learner import held_out_metrics
from tierfed.models.planning import plan_for, require_within, shape_of
from tierfed.plan import Plan
from tierfed.runs import DataSummary
from tierfed.spec import Spec
from tierfed.tables.agreement import agree_encoding
from tierfed.tasks import Arrays, Children, Task

_UNEQUAL_START = (
    "the clients' initial parameters differ, so the run starts from their rescaled mean; "
    "for repeatable runs, build the model from the run's seed"
)


class Custom:
    async def prepare(self, spec: Spec, edges: Children, max_parameters: int) -> Preparation:
        traits = await agree(edges, "model.traits", {}, Traits)
        if traits.tables:
            classifies = traits.outcome == "classes"
            agreed = await agree_encoding(spec, "classes" if classifies else "number", edges)
            encoding, summary, warnings = agreed.encoding, agreed.summary, list(agreed.warnings)
        else:
            counts = await edges.sum(Task("model.rows", precision="integer"))
            summary = DataSummary(rows=int(counts["rows"]), test_rows=int(counts["test_rows"]))
            encoding, warnings = None, []

        values: dict[str, object] = {"shape": list(shape_of(encoding))}
        layout = await agree(edges, "model.layout", values, ParameterLayout)
        require_within(layout.size, max_parameters)
        plan = plan_for(with_defaults(spec, traits.settings), layout, summary, encoding)
        # Edges and clients hold this against their own limits before anything large is sent.
        values["parameters"] = layout.size
        sums = await edges.sum(Task("model.start", values, precision=plan.precision))
        start, equal = _common_start(layout, sums)
        return Preparation(plan, start, summary, warnings if equal else [*warnings, _UNEQUAL_START])

    def local(self, spec: Spec, source: Source) -> Local:
        return CustomLocal(spec, source)

    def metrics(self, plan: Plan, sums: Arrays) -> dict[str, float]:
        return held_out_metrics(plan, sums)


def _common_start(layout: ParameterLayout, sums: Arrays) -> tuple[Arrays, bool]:
    """The clients' mean, and whether they all hold it.

    The mean of n independent draws is √n times too small to train from, so each array gets
    back the length it has at the clients.
    """
    clients, equal = float(sums["clients"]), True
    start: Arrays = {
        name: (sums[name] / clients).astype(layout.dtype)
        for name in ("w", "buffers")
        if name in sums
    }
    for (_, place), usual in zip(layout.places(), sums["lengths"] / clients, strict=True):
        length = float(np.linalg.norm(sums["w"][place])) / clients
        if 0 < length < 0.999 * usual - 1e-6:
            start["w"][place] *= usual / length
            equal = False
    return start, equal
