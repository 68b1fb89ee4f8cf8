"""What a child holds while joined to one parent process: its masks and the task in hand."""

import asyncio
from dataclasses import dataclass
from typing import Protocol

from tierfed import limits
from tierfed.errors import ProtocolError, TierfedError
from tierfed.masking.graph import neighbours
from tierfed.masking.masks import Masker
from tierfed.masking.rings import RINGS, Layout, flatten
from tierfed.messages import (
    Assignment,
    Brief,
    EdgeStatus,
    Grouping,
    Refusal,
    Report,
    Result,
    Unseal,
    Unsealed,
)
from tierfed.nodes import threads
from tierfed.nodes.logs import NodeLog
from tierfed.nodes.trust import Trust
from tierfed.tasks import Array, Arrays, Task
from tierfed.wire import Packet


class Worker(Protocol):
    """What makes a child a client or an edge."""

    def consent(self, brief: Brief, group_size: int) -> None:
        """Raises if the node's own policy forbids replying."""

    async def answer(self, brief: Brief, task: Task) -> tuple[Arrays, Report | None]: ...

    def record(self, brief: Brief, asked: Assignment, layout: Layout, size: int) -> None:
        """Called just before a result leaves."""

    def release(self) -> None:
        """The run is over, or at least not this node's concern."""

    def status(self) -> EdgeStatus | None: ...

    def hold(self) -> float:
        """How long an idle poll may be held."""


@dataclass
class _Answer:
    work: int
    layout: Layout
    values: Array
    report: Report | None


class Session:
    def __init__(self, worker: Worker, trust: Trust, log: NodeLog) -> None:
        self.id = ""
        self._worker = worker
        self._trust = trust
        self._log = log
        self._masker = Masker()
        self.public_key = self._masker.public_key
        self._brief: Brief | None = None
        self._grouping: Grouping | None = None
        self._masked_for: Grouping | None = None
        self._asked: Assignment | None = None
        self._answer: _Answer | None = None
        self._job: asyncio.Task[Packet] | None = None

    @property
    def working(self) -> int | None:
        return self._asked.exchange if self._job and self._asked else None

    def take(self, assignment: Assignment, arrays: Arrays) -> None:
        old, new = self._brief, assignment.brief
        if old and new and old.spec.masking and not new.spec.masking:
            # An edge must not send bare a sum that its clients gave on the promise of masks.
            self._cancel()
            self._answer = None
        self._brief = assignment.brief or self._brief
        self._grouping = assignment.grouping or self._grouping
        same_work = self._asked is not None and self._asked.work == assignment.work
        self._asked = assignment
        # A job still at the same work goes on, and masks its answer for the latest assignment.
        if not (same_work and self._job and not self._job.done()):
            self._cancel()
            self._job = asyncio.create_task(self._work(assignment, arrays))

    async def reply(self, within: float) -> Packet | None:
        """The reply to the task in hand, if there is one and it is ready in time."""
        job = self._job
        if job is None:
            return None
        # Most jobs finish in their first step, which is far cheaper than a timed wait.
        await asyncio.sleep(0)
        if not job.done():
            await asyncio.wait([job], timeout=within)
        if not job.done():
            return None
        self._job = None
        return job.result()

    def unseal(self, request: Unseal) -> Packet:
        try:
            seeds = self._masker.unseal(request.of, request.silent)
        except ProtocolError as error:
            return self.refusal(error, request.exchange)
        return Packet(Unsealed(session=self.id, exchange=request.exchange, seeds=seeds))

    def refusal(self, error: TierfedError, exchange: int | None = None) -> Packet:
        detail = f" ({error.local_detail})" if error.local_detail else ""
        self._log.error("%s%s", error, detail)
        return Packet(
            Refusal(
                session=self.id,
                exchange=exchange or (self._asked.exchange if self._asked else 0),
                error=type(error).__name__,
                message=str(error)[: limits.MAX_TEXT_LENGTH].encode(errors="replace").decode(),
            )
        )

    def keep_only(self, run: str | None) -> None:
        if self._asked is not None and self._brief is not None and self._brief.run != run:
            self.abandon()

    def abandon(self) -> None:
        self._cancel()
        self._asked = self._answer = None
        self._worker.release()
        self._log.at(None)

    def _cancel(self) -> None:
        if self._job is not None:
            self._job.cancel()
            self._job = None

    async def _work(self, asked: Assignment, arrays: Arrays) -> Packet:
        try:
            brief = self._brief
            if brief is None:
                raise ProtocolError("it was given a task before being told of the run")
            self._log.at(brief.run, asked.round)
            self._worker.consent(brief, asked.group_size)
            if self._answer is None or self._answer.work != asked.work:
                self._answer = None
                task = Task(
                    asked.kind,
                    asked.values,
                    arrays,
                    asked.precision,
                    asked.last,
                    asked.round,
                    asked.iteration,
                )
                sums, report = await self._worker.answer(brief, task)
                self._answer = _Answer(asked.work, *flatten(sums), report)
                del sums
            while True:
                latest = self._asked or asked
                packet = await self._result(brief, latest, self._answer)
                if latest is self._asked:
                    self._worker.record(brief, latest, self._answer.layout, packet.size)
                    return packet
        except TierfedError as error:
            return self.refusal(error)
        except Exception as error:
            # The text of an unforeseen error may quote a cell, so it stays in this node's log.
            self._log.exception("the task failed")
            return self.refusal(TierfedError(f"it failed with {type(error).__name__}; see its log"))

    async def _result(self, brief: Brief, asked: Assignment, answer: _Answer) -> Packet:
        ring, values, shares = RINGS[asked.precision], answer.values, b""
        self._worker.consent(brief, asked.group_size)
        ring.check(values, asked.group_size)
        if brief.spec.masking:
            self._regroup(asked.group_size)
            sealed = brief.spec.on_dropout == "continue"
            values, shares = await threads.call(
                lambda: self._masker.mask(asked.exchange, ring, answer.values, sealed=sealed),
                long=threads.are_large({"values": values}),
            )
        result = Result(
            session=self.id,
            exchange=asked.exchange,
            run=brief.run,
            round=asked.round,
            iteration=asked.iteration,
            layout=answer.layout,
            shares=shares,
            report=answer.report,
        )
        return Packet(result, {"values": values})

    def _regroup(self, group_size: int) -> None:
        grouping, name = self._grouping, self._trust.identity.name
        if grouping is None or len(grouping.members) != group_size:
            raise ProtocolError("it was not told whom to share masks with")
        if grouping is self._masked_for:
            return
        members = grouping.members
        if (
            name not in members
            or len(set(members)) < len(members)
            or sorted(grouping.neighbours) != neighbours(name, members, grouping.seed)
        ):
            raise ProtocolError("the neighbours it was given are not those the group implies")
        for neighbour, signed in grouping.neighbours.items():
            self._trust.check_sibling(neighbour, signed)
        self._masker.regroup({near: signed.key for near, signed in grouping.neighbours.items()})
        self._masked_for = grouping
