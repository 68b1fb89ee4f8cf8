"""The cloud taking one run from wherever it stands to its end."""

from datetime import UTC, datetime
from functools import partial

from tierfed.messages import Brief
from tierfed.nodes import threads, timing
from tierfed.nodes.ledger import Ledger, Position
from tierfed.nodes.membership import open_group, settle_members
from tierfed.nodes.roster import Roster
from tierfed.nodes.store import Store
from tierfed.runs import Round, Run, Traffic
from tierfed.training.cloud import advance
from tierfed.training.record import newly_measured, show_progress

_MOST_WARNINGS = 200


class Execution:
    def __init__(self, run: Run, keep: list[str], roster: Roster, store: Store) -> None:
        self.run = run
        self._roster = roster
        self._store = store
        self._ledger = Ledger(store)
        self._position, self._state = self._ledger.position(run)
        progress = self._position.progress
        brief = Brief(run=run.id, spec=progress.spec, plan=progress.plan, keep=keep)
        self._group = open_group(roster, store, brief)
        self._group.on_sum = self._note_start

    def waiting_for(self) -> list[str]:
        edges, members = self._group.attendance.waiting_for, self._roster.members
        clients = [
            f"{edge}/{client}"
            for edge in self._group.attendance.present
            if edge not in edges and edge in members and (status := members[edge].status)
            for client in status.waiting_for
        ]
        return sorted(edges + clients)

    async def finish(self, max_parameters: int) -> None:
        while self._position.progress.stage != "done":
            await self._step(max_parameters)

    async def _step(self, max_parameters: int) -> None:
        group, before, log = self._group, self._position.progress, self._roster.log
        if group.brief.plan is not before.plan:
            group.brief = group.brief.model_copy(update={"spec": before.spec, "plan": before.plan})
        log.at(self.run.id, before.next_round)
        began, traffic = timing.now(), self._roster.traffic.model_copy()
        work = partial(advance, before, self._state, group, max_parameters)
        after, state = await group.conduct(before.next_round, work)

        # The record changes only once the round is safely on disk.
        run, costs = self.run.model_copy(), self._position.costs
        entry = newly_measured(before, after, costs)
        if before.plan is None:
            settle_members(group, self._store)
            run.participants = {
                edge: report.members or [] for edge, report in sorted(group.reports.items())
            }
        if after.round > before.round:
            costs = self._costs(after.round, timing.now() - began, self._roster.traffic - traffic)
        run.warnings = [*run.warnings, *group.notes]
        show_progress(run, after)
        del run.warnings[_MOST_WARNINGS:]
        if after.stage == "done":
            run.state, run.finished = "completed", datetime.now(UTC)
            if absent := self._absent():
                run.warnings.append(
                    f"the run ended without {', '.join(absent)}: the model and its objective are "
                    "those of the remaining rows, scaled as agreed at the start"
                )
        position = Position(progress=after, costs=costs)
        commit = partial(self._ledger.commit, run, position, state, entry)
        # The last commit stays on the loop, where no cancellation can come between.
        await threads.write(commit, long=threads.are_large(state) and not run.over)
        self._position, self._state = position, state
        self.run.__dict__.update(run.__dict__)
        self._roster.counts["rounds"] += after.round - before.round
        if entry:
            log.at(run.id, entry.round)
            log.info("objective %.12g", entry.objective)

    def _note_start(self) -> None:
        if self.run.state == "pending":
            self.run.state, self.run.started = "running", self.run.started or datetime.now(UTC)

    def _absent(self) -> list[str]:
        reports = self._group.reports.items()
        clients = [f"{edge}/{client}" for edge, report in reports for client in report.absent]
        return sorted(self._group.attendance.absent + clients)

    def _costs(self, round: int, seconds: float, cloud_bytes: Traffic) -> Round:
        reports, participants = self._group.reports, self.run.participants
        return Round(
            round=round,
            objective=0,
            seconds=seconds,
            edge_seconds=max((report.seconds for report in reports.values()), default=0),
            cloud_bytes=cloud_bytes,
            edge_bytes=sum((r.traffic for r in reports.values() if r.traffic), Traffic()),
            edges=self._group.size,
            clients=sum(len(participants[edge]) - len(r.absent) for edge, r in reports.items()),
            absent=self._absent(),
        )
