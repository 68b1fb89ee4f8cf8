"""`Children.sum` over real links, with masks, deadlines and retries. Both tiers use it."""

import secrets
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from typing import TypeVar

from tierfed.errors import AbsentError, ProtocolError, SpecError, TierfedError
from tierfed.masking.graph import neighbours
from tierfed.masking.groups import require_maskable
from tierfed.masking.masks import recover_seed, remove_self_masks
from tierfed.masking.rings import RINGS
from tierfed.messages import Assignment, Brief, Grouping, Report, Result, Unseal, Unsealed
from tierfed.nodes import timing
from tierfed.nodes.attendance import Attendance
from tierfed.nodes.collector import Collector
from tierfed.nodes.roster import Member, Question, Roster
from tierfed.tasks import Arrays, Task
from tierfed.wire import Packet

T = TypeVar("T")

_MOST_RESTARTS = 25


class _Replay(Exception):
    """A child lost the iterations it had done, so the round must begin again."""


class Group:
    """One parent's children in one run."""

    def __init__(self, roster: Roster, brief: Brief, members: list[str]) -> None:
        parent = roster.trust.identity.id
        if not members:
            raise SpecError(f"{parent} has no children; add some with `tierfed credentials add`")
        if brief.spec.masking:
            require_maskable(parent, len(members))
        self.brief = brief
        self.attendance = Attendance(roster, brief.spec, members)
        # The latest report of each child, from the latest exchange.
        self.reports: dict[str, Report] = {}
        self.notes: dict[str, None] = {}
        self.on_sum: Callable[[], None] = lambda: None
        self._roster = roster
        self._at_cloud = roster.trust.identity.role == "cloud"
        self._round = self._iteration = 0
        self._restarts = Counter[str]()
        self._sessions: list[Member] = []
        self._seed = ""

    @property
    def size(self) -> int:
        return len(self.attendance.present)

    def note(self, child: str, text: str) -> None:
        self.notes[f"{self._roster.title_of(child)} {text}"] = None

    async def conduct(self, round: int, work: Callable[[], Awaitable[T]]) -> T:
        """Runs `work`, which calls `sum`, from its start until it gets through."""
        self._round, self.attendance.pinned = round, False
        self._restarts.clear()
        self._note_newcomers()
        try:
            while True:
                self._iteration = 0
                self.attendance.readmit()
                try:
                    return await work()
                except _Replay:
                    self._roster.counts["replays"] += 1
                    self._roster.log.warning("beginning the round again")
        finally:
            self.attendance.waiting_for = []

    async def sum(self, task: Task) -> Arrays:
        work = self._roster.next_number("work")
        sealed = self.attendance.may_drop and self.brief.spec.masking
        while True:
            await self._assemble()
            try:
                question, collector = self._assign(task, work)
                if not await self._await_replies(question):
                    continue
                if sealed and not await self._unseal(question.exchange, collector):
                    self.attendance.pinned = True
                    continue
            finally:
                self._roster.withdraw()
            break
        # The cloud counts only in preparation, to tell a restarted edge that it is under way.
        self._iteration += not self._at_cloud or self.brief.plan is None
        self.attendance.waiting_for, self.reports = [], collector.reports
        for name, report in collector.reports.items():
            prefix = "" if self._at_cloud else f"{self._roster.title_of(name)} "
            self.notes.update(dict.fromkeys(prefix + note for note in report.notes))
        self.on_sum()
        assert collector.total is not None
        return collector.total.arrays()

    async def _assemble(self) -> None:
        """Waits until all who are present have joined, as masks need everyone's key."""
        members, since = self._roster.members, timing.now()
        while missing := [name for name in self.attendance.present if name not in members]:
            if overdue := self.attendance.overdue(missing, since):
                self._give_up_on(overdue)
            else:
                await self.attendance.change()
        sessions = [members[name] for name in self.attendance.present]
        if sessions == self._sessions:
            return
        known = set(self._sessions)
        names = {member.name for member in known}
        restarted = [new.name for new in sessions if new not in known and new.name in names]
        self._restarts.update(restarted)
        if looping := [name for name in restarted if self._restarts[name] >= _MOST_RESTARTS]:
            raise AbsentError(
                "it keeps restarting within one round; see its log, then resume the run"
            ).blame(self._roster.title_of(looping[0]))
        # An edge keeps nothing between the cloud's exchanges, so each of those stands alone.
        if restarted and self._iteration and not self._at_cloud:
            if not self.attendance.drop(restarted):
                self._sessions = []
                raise _Replay
            sessions = [members[name] for name in self.attendance.present]
        self._sessions, self._seed = sessions, secrets.token_hex(16)

    def _assign(self, task: Task, work: int) -> tuple[Question, Collector]:
        masked, present = self.brief.spec.masking, self.attendance.present
        assignment = Assignment(
            exchange=self._roster.next_number("exchange"),
            work=work,
            kind=task.kind,
            values=task.values,
            precision=task.precision,
            last=task.last,
            round=self._round,
            iteration=self._iteration,
            group_size=len(present),
        )
        common = Packet(assignment, task.arrays)
        packets = dict.fromkeys(self._sessions, common)
        for member in self._sessions:
            brief, seed = member.knows
            if brief is self.brief and seed == self._seed:
                continue
            news: dict[str, object] = {} if brief is self.brief else {"brief": self.brief}
            if masked and seed != self._seed:
                news["grouping"] = self._grouping_for(member.name)
            # Until it replies, there is no telling whether it has the old or the new.
            member.knows = (None, None)
            packets[member] = Packet(assignment.model_copy(update=news), task.arrays)
        ring = RINGS[task.precision]
        collector = Collector(ring, len(present), masked, (self.brief, self._seed))
        return self._roster.ask(assignment.exchange, packets, collector.take), collector

    def _grouping_for(self, name: str) -> Grouping:
        present, members = self.attendance.present, self._roster.members
        keys = {near: members[near].join.mask_key for near in neighbours(name, present, self._seed)}
        return Grouping.model_construct(members=present, seed=self._seed, neighbours=keys)

    async def _await_replies(self, question: Question) -> bool:
        """False if the group has changed, so that the task must be set again with fresh masks."""
        attendance, quorum_since = self.attendance, None
        # An edge may itself have to wait out a deadline, and more, for one of its clients.
        slow_after = attendance.patience * (3 if self._at_cloud else 1)
        while True:
            await self.attendance.change()
            if question.refusals:
                await self._handle_refusals(question)
                return False
            if not question.unanswered:
                return True
            if self._replaced(question.unanswered.values()):
                return False
            if overdue := attendance.overdue(question.unanswered, question.asked_at):
                self._give_up_on(overdue)
                return False
            if self.size - len(question.unanswered) >= attendance.quorum:
                quorum_since = quorum_since or timing.now()
                late = attendance.is_past(quorum_since + slow_after)
                if late and attendance.drop(list(question.unanswered), slow=True):
                    return False

    async def _handle_refusals(self, question: Question) -> None:
        if question.unanswered:
            # Siblings often refuse for one reason; a moment's wait gives the same name each time.
            until = timing.now() + timing.TICK
            while question.unanswered and timing.now() < until:
                await self.attendance.change()
        refusals: list[TierfedError] = [error for _, error in sorted(question.refusals.items())]
        for error in refusals:
            if not isinstance(error, AbsentError):
                raise error
        if not self.attendance.drop(list(question.refusals), slow=True):
            raise refusals[0]

    def _give_up_on(self, names: list[str]) -> None:
        if not self.attendance.drop(names):
            raise _Replay if self.attendance.recall() else self.attendance.failure(names)

    def _replaced(self, members: Collection[Member]) -> list[str]:
        return [old.name for old in members if self._roster.members[old.name] is not old]

    async def _unseal(self, exchange: int, collector: Collector) -> bool:
        """Takes off the self-masks, rebuilding from shares the seeds of any who fall silent."""
        given = await self._ask_for_seeds(exchange, self._sessions, [])
        seeds = [reply[""] for reply in given.values()]
        if silent := [name for name in self.attendance.present if name not in given]:
            holders = [member for member in self._sessions if member.name in given]
            given = await self._ask_for_seeds(exchange, holders, silent)
            for name in silent:
                pads = {holder: reply[name] for holder, reply in given.items() if name in reply}
                near = neighbours(name, self.attendance.present, self._seed)
                if (seed := recover_seed(collector.shares[name], near, pads)) is None:
                    return False
                seeds.append(seed)
        assert collector.total is not None
        remove_self_masks(collector.total, seeds)
        return True

    async def _ask_for_seeds(
        self, exchange: int, members: list[Member], silent: list[str]
    ) -> dict[str, dict[str, bytes]]:
        given: dict[str, dict[str, bytes]] = {}

        def take(member: Member, reply: Result | Unsealed, arrays: Arrays) -> None:
            if not isinstance(reply, Unsealed) or "" not in reply.seeds:
                raise ProtocolError("it did not answer with its seed")
            given[member.name] = reply.seeds

        request = Unseal(exchange=self._roster.next_number("exchange"), of=exchange, silent=silent)
        question = self._roster.ask(request.exchange, dict.fromkeys(members, Packet(request)), take)
        until = question.asked_at + self.attendance.patience
        while len(question.unanswered) > len(self._replaced(question.unanswered.values())):
            self.attendance.overdue(question.unanswered, question.asked_at)
            if self.attendance.is_past(until):
                break
            await self.attendance.change()
        if question.refusals:
            raise next(iter(question.refusals.values()))
        return given

    def _note_newcomers(self) -> None:
        roster = self._roster
        for name in sorted(set(roster.trust.children()) - set(self.attendance.members)):
            if roster.is_connected(name):
                self.note(name, "joined in mid-run, and takes part from the next run")
        while roster.doubles:
            title = roster.title_of(roster.doubles.pop())
            self.notes[f"a second process tried to join as {title} and was turned away"] = None
