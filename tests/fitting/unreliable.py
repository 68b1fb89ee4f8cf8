"""The training code over children that come and go, with plain sums."""

import asyncio
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from tierfed.masking.rings import RINGS, flatten
from tierfed.training.client import ClientTraining
from tierfed.training.cloud import advance
from tierfed.training.edge import answer_at_edge
from tierfed.training.progress import Progress


class Federation:
    """`absent(node, round)` is asked before every exchange after the preparation."""

    def __init__(self, sources, spec, absent=lambda node, round: False):
        self.progress, self.state = Progress(spec=spec), {}
        self.absent = absent
        self.edge_states = {edge: {} for edge in sources}
        self.tasks = []
        self._edges = _Group(
            self, {edge: self._edge(edge, clients, spec) for edge, clients in sources.items()}
        )

    def _edge(self, name, sources, spec):
        clients = _Group(self, {s.node: self._client(s, spec) for s in sources.values()})
        return lambda task: answer_at_edge(
            self.progress.plan, task, self.edge_states[name], clients
        )

    def _client(self, source, spec):
        training = ClientTraining(spec, source)

        async def answer(task):
            self.tasks.append((source.node, task))
            return training.answer(self.progress.plan, task, {})

        return answer

    def step(self):
        stage = advance(self.progress, self.state, self._edges, 10**6)
        self.progress, self.state = asyncio.run(stage)

    def finish(self):
        while self.progress.stage != "done":
            self.step()
            assert np.isfinite(self.state["w"]).all()
        return SimpleNamespace(progress=self.progress, state=self.state)

    def exchanges_by_round(self, node):
        return Counter(task.round for name, task in self.tasks if name == node)


class _Group:
    def __init__(self, federation, children):
        self._federation, self._children, self.size = federation, children, len(children)

    async def sum(self, task):
        progress = self._federation.progress
        task = replace(task, round=progress.next_round)
        present = [
            name
            for name in self._children
            if progress.plan is None or not self._federation.absent(name, task.round)
        ]
        replies = [await self._children[name](task) for name in present or self._children]
        for reply in replies:
            RINGS[task.precision].check(flatten(reply)[1], 4096)
        return {name: np.sum([reply[name] for reply in replies], axis=0) for name in replies[0]}
