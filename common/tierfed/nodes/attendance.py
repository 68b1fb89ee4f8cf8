"""Which of a run's children are taking part, and when one may be left out."""

import math
from collections.abc import Collection, Iterable

from tierfed.errors import AbsentError
from tierfed.nodes import timing
from tierfed.nodes.roster import Member, Roster
from tierfed.spec import Spec


class Attendance:
    def __init__(self, roster: Roster, spec: Spec, members: list[str]) -> None:
        self.members = members
        self.present = list(members)
        self.waiting_for: list[str] = []
        self.may_drop = spec.on_dropout == "continue"
        self.patience = max(spec.patience, timing.GRACE)
        smallest = 2 if spec.masking else 1
        self.quorum = max(smallest, math.ceil(spec.quorum * len(members) - 1e-9))
        # Set when a sum may still be opened by a late message. A sum of the same values over
        # another group would then differ from it by single children, so the group must stay.
        self.pinned = False
        self._roster = roster
        self._lenient_until = 0.0
        self._strikes: dict[str, int] = {}
        # For each slow child, its session and when it may try again. A restart ends the wait.
        self._benched: dict[str, tuple[Member | None, float]] = {}

    @property
    def absent(self) -> list[str]:
        return sorted(set(self.members) - set(self.present))

    async def change(self) -> None:
        """Waits for the roster, and notices if this process itself stood still meanwhile."""
        began = timing.now()
        await self._roster.change()
        if timing.now() - began > timing.TICK + timing.HEARTBEAT:
            # What the children sent in that time is still unread, or must be sent again.
            self._lenient_until = timing.now() + timing.GRACE

    def is_past(self, deadline: float) -> bool:
        return timing.now() > max(deadline, self._lenient_until)

    def readmit(self) -> None:
        """Takes back those who have returned. Call it only where a round begins."""
        if self.pinned or len(self.present) == len(self.members):
            return
        if back := [name for name in self._returned() if not self._is_benched(name)]:
            self.present = sorted(self.present + back)
            self._roster.log.info("taking back %s", self._titles(back))

    def drop(self, names: Collection[str], *, slow: bool = False) -> bool:
        """Leaves them out if the run allows it and a quorum remains."""
        remaining = [name for name in self.present if name not in names]
        if not self.may_drop or self.pinned or len(remaining) < self.quorum:
            return False
        self.present = remaining
        for name in names:
            if slow:
                # Otherwise a child that is always too slow would cost every round a deadline.
                strikes = self._strikes[name] = self._strikes.get(name, 0) + 1
                until = timing.now() + self.patience * 2 ** min(strikes - 1, 4)
                self._benched[name] = self._roster.members.get(name), until
        self._roster.counts["dropouts"] += len(names)
        self._roster.log.warning("going on without %s", self._titles(names))
        return True

    def recall(self) -> bool:
        """Whether any who were left out could make up the quorum in a replay of the round."""
        self._benched.clear()
        return not self.pinned and bool(self._returned())

    def overdue(self, names: Iterable[str], since: float) -> list[str]:
        """Those silent past the deadline. It also notes who is being waited for."""
        now, members = timing.now(), self._roster.members
        silence = {
            name: now - max(since, members[name].expected_until if name in members else since)
            for name in names
        }
        self.waiting_for = [
            name
            for name, seconds in silence.items()
            if seconds > 2 * timing.HEARTBEAT or not self._roster.is_connected(name)
        ]
        if now <= self._lenient_until:
            return []
        return [name for name, seconds in silence.items() if seconds > self.patience]

    def failure(self, names: Collection[str]) -> AbsentError:
        missing = self._titles(sorted({*names, *self.absent}))
        remedy = "raise deadline" + ("" if self.may_drop else " or set on_dropout to continue")
        cause = f"no word for {self.patience:g} s" + (", and no quorum is left" * self.may_drop)
        error = AbsentError(
            f"{missing}: {cause}. Start what is missing and resume the run; another time, {remedy}"
        )
        error.blamed = True
        return error

    def _is_benched(self, name: str) -> bool:
        session, until = self._benched.get(name, (None, 0))
        return session is self._roster.members[name] and timing.now() < until

    def _returned(self) -> list[str]:
        return [name for name in self.absent if self._roster.is_connected(name)]

    def _titles(self, names: Collection[str]) -> str:
        titles = [self._roster.title_of(name) for name in names]
        more = f" and {len(titles) - 30} more" if len(titles) > 30 else ""
        return ", ".join(titles[:30]) + more
