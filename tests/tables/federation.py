"""Clients in memory, to test the agreement without the rest of the stack."""

import asyncio
import json
from dataclasses import replace

import numpy as np

from tierfed.errors import TierfedError
from tierfed.spec import Spec
from tierfed.tables.agreement import agree_encoding
from tierfed.tables.local import LocalTable
from tierfed.tables.reading import Table, table_from_frame


class Clients:
    """Each task meets newly started clients, so nothing can be remembered between two."""

    def __init__(self, frames, spec, forbidden=None):
        self.tables = {
            f"edge/c{i}": frame if isinstance(frame, Table) else table_from_frame(frame)
            for i, frame in enumerate(frames)
        }
        self.spec = spec
        self.forbidden = forbidden or {}
        self.tasks = []

    @property
    def size(self):
        return len(self.tables)

    def local(self, node):
        return LocalTable(self.tables[node], self.spec, node, self.forbidden.get(node, ()))

    async def sum(self, task):
        task = replace(task, values=json.loads(json.dumps(task.values, allow_nan=False)))
        self.tasks.append(task)
        replies = []
        for node in self.tables:
            try:
                replies.append(self.local(node).answer(task))
            except TierfedError as error:
                raise error.blame(node) from None
        return {name: np.sum([reply[name] for reply in replies], axis=0) for name in replies[0]}

    def agree(self, outcome="binary"):
        return asyncio.run(agree_encoding(self.spec, outcome, self))

    def pooled(self, encoding):
        parts = [self.local(node).encode(encoding)[0] for node in self.tables]
        design = np.vstack([part.design.to_dense() for part in parts])
        return design, np.concatenate([part.labels for part in parts])


def federate(*frames, forbidden=None, **fields):
    return Clients(frames, Spec(**{"label": "y", **fields}), forbidden)
