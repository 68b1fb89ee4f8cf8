"""A run's members as a parent saves them, so that a restart finds the same group."""

import json

from tierfed.messages import Brief
from tierfed.nodes.group import Group
from tierfed.nodes.roster import Roster
from tierfed.nodes.store import Store


def open_group(roster: Roster, store: Store, brief: Brief, *, begun: bool = False) -> Group:
    """The run's group or, unless its preparation has `begun`, all of today's children."""
    saved = store.get(brief.run, "members") if begun or brief.plan else None
    roster.run = brief.run
    roster.doubles.clear()
    return Group(roster, brief, json.loads(saved) if saved else roster.trust.children())


def is_settled(store: Store, run: str) -> bool:
    return store.get(run, "members") is not None


def settle_members(group: Group, store: Store) -> None:
    """Call during preparation: whoever misses it has no say in the encoding, so it stays out."""
    attendance = group.attendance
    for name in attendance.absent:
        group.note(name, "was away while the run was prepared, and takes no part in it")
    attendance.members = list(attendance.present)
    store.put(group.brief.run, "members", json.dumps(attendance.members))
