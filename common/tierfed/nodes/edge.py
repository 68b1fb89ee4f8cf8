"""An edge: a child of the cloud, and the parent of its clients."""

import asyncio

from tierfed import limits
from tierfed.masking.rings import Layout
from tierfed.messages import Assignment, Brief, EdgeStatus, Report
from tierfed.nodes import timing
from tierfed.nodes.checkpoints import Checkpoints
from tierfed.nodes.child import Child, Link
from tierfed.nodes.client import check_size
from tierfed.nodes.group import Group
from tierfed.nodes.logs import NodeLog
from tierfed.nodes.membership import is_settled, open_group, settle_members
from tierfed.nodes.roster import Roster
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Trust
from tierfed.tasks import Arrays, Task
from tierfed.training.edge import answer_at_edge


class EdgeNode:
    def __init__(
        self,
        link: Link,
        trust: Trust,
        store: Store,
        max_parameters: int = limits.DEFAULT_MAX_PARAMETERS,
    ) -> None:
        self.log = NodeLog(trust.identity.id)
        self.roster = Roster(trust, self.log)
        self.child = Child(self, link, trust, store, self.log)
        self._store = store
        self._max_parameters = max_parameters
        self._run: tuple[Group, Checkpoints] | None = None
        # Cancelled work must have let go of the roster before the next asks anything.
        self._turn = asyncio.Lock()

    async def serve(self) -> None:
        await self.child.serve()

    def consent(self, brief: Brief, group_size: int) -> None:
        check_size(brief, self._max_parameters)

    async def answer(self, brief: Brief, task: Task) -> tuple[Arrays, Report | None]:
        check_size(brief, self._max_parameters, task)
        async with self._turn:
            if self._run is None or self._run[1].run != brief.run:
                checkpoints = Checkpoints(self._store, brief, task.round)
                group = open_group(self.roster, self._store, brief, begun=task.iteration > 0)
                self._run = group, checkpoints
            group, checkpoints = self._run
            group.brief = brief
            began, traffic = timing.now(), self.roster.traffic.model_copy()

            async def work() -> tuple[Arrays, Arrays]:
                state = checkpoints.before(task.round)
                return await answer_at_edge(brief.plan, task, state, group), state

            reply, state = await group.conduct(task.round, work)
            await checkpoints.save(task.round, state)
            if brief.plan is None:
                settle_members(group, self._store)
            # Without the list from the preparation, the cloud must hear who takes part now.
            tell_members = task.round == 0 or not is_settled(self._store, brief.run)
            own = [f"edge {self.roster.trust.identity.id} {note}" for note in checkpoints.notes()]
            notes = [*own, *group.notes][: limits.MAX_NOTES]
            return reply, Report(
                notes=[note[: limits.MAX_TEXT_LENGTH] for note in notes],
                members=group.attendance.members if tell_members else None,
                absent=group.attendance.absent,
                traffic=self.roster.traffic - traffic,
                seconds=timing.now() - began,
            )

    def record(self, brief: Brief, asked: Assignment, layout: Layout, size: int) -> None:
        self.child.counts["replies"] += 1
        if asked.round:
            self.log.info("replied to the cloud's %r", asked.kind)

    def release(self) -> None:
        self._run = self.roster.run = None

    def status(self) -> EdgeStatus:
        clients = self.roster.trust.children()
        return EdgeStatus(
            clients=clients,
            disconnected=[name for name in clients if not self.roster.is_connected(name)],
            waiting_for=self._run[0].attendance.waiting_for if self._run else [],
        )

    def hold(self) -> float:
        # Polls carry the clients' status upward, so they come often while some are expected.
        return timing.TICK if self.status().disconnected else timing.HEARTBEAT
