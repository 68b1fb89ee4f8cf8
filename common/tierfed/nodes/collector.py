"""Checks the replies to one exchange and adds them up as they arrive."""

import numpy as np

from tierfed.errors import ProtocolError
from tierfed.masking.rings import Ring, Total, length_of
from tierfed.messages import Report, Result, Unsealed
from tierfed.nodes.roster import Member
from tierfed.tasks import Arrays


class Collector:
    def __init__(self, ring: Ring, group_size: int, masked: bool, knows: tuple[object, object]):
        self.total: Total | None = None
        self.shares: dict[str, bytes] = {}
        self.reports: dict[str, Report] = {}
        self._ring = ring
        self._group_size = group_size
        self._masked = masked
        self._knows = knows
        self._first = ""

    def take(self, member: Member, reply: Result | Unsealed, arrays: Arrays) -> None:
        if not isinstance(reply, Result) or arrays.keys() != {"values"}:
            raise ProtocolError("it did not answer its task with a result")
        if self.total is not None and reply.layout != self.total.layout:
            raise ProtocolError(
                f"its reply has other names or shapes than that of {self._first}; "
                "install the same release of tierfed and the same model on both"
            )
        ring, values, length = self._ring, arrays["values"], length_of(reply.layout)
        shape = (ring.limbs, length) if self._masked else (length,)
        right_type = values.dtype == ring.word if self._masked else values.dtype != np.uint32
        if values.shape != shape or not right_type:
            raise ProtocolError("its reply's shape or type does not match its header")
        if self.total is None:
            self.total, self._first = Total(ring, reply.layout), member.name
        if self._masked:
            self.total.add_masked(values)
            self.shares[member.name] = reply.shares
        else:
            ring.check(values, self._group_size)
            self.total.add_plain(values)
        member.knows = self._knows
        if reply.report:
            self.reports[member.name] = reply.report
