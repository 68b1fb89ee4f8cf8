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
        self._group.on_sum = self._note_sum
        # Who was absent from each exchange of the closing evaluation.
        self._closing: set[tuple[str, ...]] = set()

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
        self._closing = {tuple(costs.absent)} if (costs := self._position.costs) else set()
        after, state = await group.conduct(before.next_round, work)
        rounds_left = after.round < (after.spec.rounds or 0)
        if after.stage == "done" and len(self._closing) > 1 and rounds_left:
            # Someone came or went after the last round, so the model is not that of these rows.
            after, state = before.model_copy(update={"stage": "train"}), self._state

        # The record changes only once the round is safely on disk.
        run = self.run.model_copy()
        entry = newly_measured(before, after, costs)
        if before.plan is None:
            settle_members(group, self._store)
            run.participants = {
                edge: report.members or [] for edge, report in sorted(group.reports.items())
            }
        else:
            self._note_new_members(run)
        if after.round > before.round:
            seconds = timing.now() - began
            costs = self._costs(run, after.round, seconds, self._roster.traffic - traffic)
        run.warnings = [*run.warnings, *group.notes]
        show_progress(run, after)
        del run.warnings[_MOST_WARNINGS:]
        if after.stage == "done":
            run.state, run.finished = "completed", datetime.now(UTC)
            run.warnings += self._closing_warnings()
        position = Position(progress=after, costs=costs)

        def commit() -> None:
            self._ledger.commit(run, position, state, entry)
            # Here, as a write that has begun lands even if the run is cancelled meanwhile.
            self.run.__dict__.update(run.__dict__)

        # The last commit stays on the loop, where no cancellation can come between.
        await threads.write(commit, long=threads.are_large(state) and not run.over)
        self._position, self._state = position, state
        self._roster.counts["rounds"] += after.round - before.round
        if entry:
            log.at(run.id, entry.round)
            log.info("objective %.12g", entry.objective)

    def _note_sum(self) -> None:
        if self._position.progress.stage == "conclude":
            self._closing.add(tuple(self._absent()))
        if self.run.state == "pending":
            self.run.state, self.run.started = "running", self.run.started or datetime.now(UTC)

    def _note_new_members(self, run: Run) -> None:
        """An edge that has lost its state goes on with the clients it has today."""
        for edge, report in self._group.reports.items():
            if report.members is None:
                continue
            if changed := sorted(set(report.members) ^ set(run.participants[edge])):
                run.participants = run.participants | {edge: report.members}
                names = ", ".join(f"{edge}/{client}" for client in changed)
                self._group.note(edge, f"lost its list of members, so {names} joined or left")

    def _closing_warnings(self) -> list[str]:
        absent = ", ".join(sorted(set().union(*self._closing)))
        if len(self._closing) > 1:
            return [
                f"the run ended without {absent} in its last round or its closing evaluation, so "
                "the model was not trained and scored on the same rows; train again"
            ]
        warning = (
            f"the run ended without {absent}: the model and its objective are those of the "
            "remaining rows, scaled as agreed at the start"
        )
        return [warning] if absent else []

    def _absent(self) -> list[str]:
        reports = self._group.reports.items()
        clients = [f"{edge}/{client}" for edge, report in reports for client in report.absent]
        return sorted(self._group.attendance.absent + clients)

    def _costs(self, run: Run, round: int, seconds: float, cloud_bytes: Traffic) -> Round:
        reports, participants = self._group.reports, run.participants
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
