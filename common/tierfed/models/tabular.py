"""The part that all models of a table share: agreeing an encoding and applying it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from tierfed.models.base import Learner, Source
from tierfed.plan import Plan
from tierfed.spec import Spec
from tierfed.tasks import Arrays, Task

if TYPE_CHECKING:
    from tierfed.tables.design import Rows


class TabularLocal:
    """A client's table; `build` makes the learner from its training and held-out rows."""

    def __init__(
        self, spec: Spec, source: Source, build: Callable[[Plan, "Rows", "Rows"], Learner]
    ) -> None:
        # Only a client pays for importing the table reader.
        from tierfed.tables.local import LocalTable
        from tierfed.tables.reading import read_table, table_from_frame

        data = source.data
        table = (
            read_table(data, source.options) if isinstance(data, Path) else table_from_frame(data)
        )
        self._table = LocalTable(table, spec, source.node, source.forbidden)
        self._build = build

    def answer(self, task: Task) -> Arrays:
        return self._table.answer(task)

    def learner(self, plan: Plan) -> Learner:
        assert plan.encoding is not None
        return self._build(plan, *self._table.encode(plan.encoding))
