"""A parent's end of its links: who has joined, and what each child is being asked."""

import asyncio
import math
import secrets
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from tierfed import errors
from tierfed.errors import CredentialsError, ProtocolError, TierfedError
from tierfed.messages import (
    EdgeStatus,
    Idle,
    Join,
    Poll,
    Refusal,
    Rejected,
    Rejoin,
    Result,
    Unsealed,
    Welcome,
)
from tierfed.nodes import timing
from tierfed.nodes.logs import NodeLog
from tierfed.nodes.trust import Trust
from tierfed.runs import Traffic
from tierfed.tasks import Arrays
from tierfed.wire import Packet, decode

_MOST_DELIVERIES = 50
_ERRORS = {kind.__name__: kind for kind in vars(errors).values() if isinstance(kind, type)}


@dataclass(eq=False)
class Member:
    """One session of one child. A restart or a new join makes a new member."""

    name: str
    join: Join
    session: str
    # When it was last heard, or the end of the poll that is being held for it.
    expected_until: float
    status: EdgeStatus | None = None
    status_number: int = 0
    pending: Packet | None = None
    deliveries: int = 0
    waiter: asyncio.Future[None] | None = None
    # The brief and grouping it has acknowledged, which need not be sent again.
    knows: tuple[object, object] = (None, None)

    def wake(self) -> None:
        if self.waiter is not None and not self.waiter.done():
            self.waiter.set_result(None)


@dataclass
class Question:
    """One exchange: `take` gets each reply as it arrives, at most once per child."""

    exchange: int
    take: Callable[[Member, Result | Unsealed, Arrays], None]
    asked_at: float
    unanswered: dict[str, Member]
    refusals: dict[str, TierfedError] = field(default_factory=dict)


@dataclass(frozen=True)
class Turn:
    """What is left of a request once its body has been dealt with and can be freed."""

    member: Member | None = None
    hold: float = 0
    working: int | None = None
    answer: Packet | None = None


class Roster:
    def __init__(self, trust: Trust, log: NodeLog) -> None:
        self.trust = trust
        self.log = log
        self.run: str | None = None
        self.members: dict[str, Member] = {}
        self.traffic = Traffic()
        self.counts = Counter[str]()
        # Names that a second process has tried to join under, for the current run to report.
        self.doubles: set[str] = set()
        # Sees every byte that children send; `tierfed audit` listens here.
        self.tap: Callable[[str, bytes], None] | None = None
        self._question: Question | None = None
        self._watcher: asyncio.Future[None] | None = None
        self._numbers = Counter[str]()

    def id_of(self, child: str) -> str:
        identity = self.trust.identity
        return child if identity.role == "cloud" else f"{identity.name}/{child}"

    def title_of(self, child: str) -> str:
        return f"{'edge' if self.trust.identity.role == 'cloud' else 'client'} {self.id_of(child)}"

    def is_connected(self, name: str) -> bool:
        member = self.members.get(name)
        return member is not None and timing.now() < member.expected_until + timing.GRACE

    def heard_from(self, name: str) -> None:
        """A long transfer is under way, which is as good as a heartbeat."""
        if member := self.members.get(name):
            member.expected_until = timing.now()

    def next_number(self, series: str) -> int:
        """Series are apart because masks can be drawn ahead for consecutive exchanges."""
        self._numbers[series] += 1
        return self._numbers[series]

    def accept(
        self, name: str, data: bytes | bytearray, expected: tuple[type, ...] | None = None
    ) -> Turn:
        """Takes a message from the authenticated child `name`. Repeating one changes nothing."""
        if self.tap:
            self.tap(name, bytes(data))
        message, arrays = decode(data)
        if not isinstance(message, Join | Poll | Result | Refusal | Unsealed) or (
            expected and not isinstance(message, expected)
        ):
            raise ProtocolError(f"a {message.type} message does not belong here")
        if isinstance(message, Join):
            return Turn(answer=Packet(self._admit(name, message)))
        member = self.members.get(name)
        if member is None or member.session != message.session:
            return Turn(answer=Packet(Rejoin()))
        member.expected_until = timing.now()
        if isinstance(message, Poll):
            if message.status and message.status_number >= member.status_number:
                member.status, member.status_number = message.status, message.status_number
            return Turn(member, message.hold, message.working)
        self._take(member, message, arrays, len(data))
        return Turn(member, timing.HOLD if member.status is None else timing.HEARTBEAT)

    async def respond(self, turn: Turn, largest: float = math.inf) -> Packet:
        """The child's next task, as soon as there is one or its hold is over.

        One of more than `largest` bytes is returned without counting as delivered.
        """
        member = turn.member
        if member is None:
            assert turn.answer is not None
            return turn.answer
        if member.pending is None and turn.hold:
            loop = asyncio.get_running_loop()
            member.wake()
            waiter = member.waiter = loop.create_future()
            member.expected_until = loop.time() + turn.hold
            timer = loop.call_later(turn.hold, member.wake)
            try:
                await waiter
            finally:
                timer.cancel()
                if member.waiter is waiter:
                    member.expected_until = loop.time()
        question = self._question
        if member.pending is None or question is None or turn.working == question.exchange:
            return Packet(Idle(run=self.run))
        packet = member.pending
        if packet.size > largest:
            return packet
        self.traffic.down += packet.size
        member.deliveries += 1
        if member.deliveries > _MOST_DELIVERIES:
            problem = "its task never reaches it; check the size limits of any proxy on the way"
            self._settle(question, member, ProtocolError(problem))
        return packet

    def ask(
        self,
        exchange: int,
        packets: Mapping[Member, Packet],
        take: Callable[[Member, Result | Unsealed, Arrays], None],
    ) -> Question:
        self.withdraw()
        asked = {member.name: member for member in packets}
        self._question = Question(exchange, take, timing.now(), asked)
        self.counts["exchanges"] += 1
        for member, packet in packets.items():
            member.pending, member.deliveries = packet, 0
            member.wake()
        return self._question

    def withdraw(self) -> None:
        if self._question:
            for member in self._question.unanswered.values():
                member.pending = None
        self._question = None

    async def change(self) -> None:
        """Returns when the question is answered or refused, when a child joins, or after a tick."""
        loop = asyncio.get_running_loop()
        watcher = self._watcher = loop.create_future()
        timer = loop.call_later(timing.TICK, self._notify)
        try:
            await watcher
        finally:
            timer.cancel()

    def _notify(self) -> None:
        if self._watcher is not None and not self._watcher.done():
            self._watcher.set_result(None)

    def _admit(self, name: str, join: Join) -> Welcome | Rejoin | Rejected:
        if name not in self.trust.children():
            raise CredentialsError(
                f"{self.title_of(name)} is not among the members that its parent knows; "
                "give the parent the current members file"
            )
        if old := self.members.get(name):
            if old.join.process == join.process:
                if join.attempt <= old.join.attempt:
                    return Welcome(session=old.session) if join == old.join else Rejoin()
            elif self.is_connected(name) and not _restarted(old.join, join):
                if not _restarted(join, old.join) and name not in self.doubles:
                    self.doubles.add(name)
                    self.log.warning("turned away a second process as %s", self.title_of(name))
                return Rejected()
            else:
                # The one that was turned away has proved to be the successor.
                self.doubles.discard(name)
            old.pending = None
            old.wake()
        member = self.members[name] = Member(name, join, secrets.token_hex(8), timing.now())
        self.counts["joins"] += 1
        self.log.info("%s joined", self.title_of(name))
        self._notify()
        return Welcome(session=member.session)

    def _take(
        self, member: Member, reply: Result | Refusal | Unsealed, arrays: Arrays, size: int
    ) -> None:
        question = self._question
        if (
            question is None
            or question.exchange != reply.exchange
            or question.unanswered.get(member.name) is not member
        ):
            self.counts["stale_replies"] += 1
            return
        self.traffic.up += size
        self.counts["replies"] += 1
        refusal = None
        if isinstance(reply, Refusal):
            refusal = _ERRORS.get(reply.error, TierfedError)(reply.message)
            # An edge relays its clients' errors, which already name them.
            refusal.blamed = reply.message.startswith(f"client {self.id_of(member.name)}/")
        else:
            try:
                question.take(member, reply, arrays)
            except TierfedError as error:
                refusal = error
        self._settle(question, member, refusal)

    def _settle(self, question: Question, member: Member, refusal: TierfedError | None) -> None:
        member.pending = None
        question.unanswered.pop(member.name, None)
        if refusal:
            question.refusals[member.name] = refusal.blame(self.title_of(member.name))
        if refusal or not question.unanswered:
            self._notify()


def _restarted(old: Join, new: Join) -> bool:
    # A state directory has one owner at a time, so a later boot proves the earlier one is gone.
    return new.instance == old.instance and new.boot > old.boot
