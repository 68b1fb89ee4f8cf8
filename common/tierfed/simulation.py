"""A whole federation in one process: the same training and masks, with calls in place of links."""

import secrets
import time
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from tierfed.algorithms.cohort import Cohort, cohort_of
from tierfed.errors import ProtocolError, TierfedError
from tierfed.limits import DEFAULT_MAX_PARAMETERS
from tierfed.masking.graph import neighbours
from tierfed.masking.groups import require_maskable
from tierfed.masking.masks import Masker
from tierfed.masking.rings import RINGS, Total, flatten
from tierfed.models.base import Learner, Source
from tierfed.plan import Plan
from tierfed.runs import Round, Run
from tierfed.spec import Spec
from tierfed.tasks import Arrays, Task
from tierfed.training.client import ClientTraining
from tierfed.training.cloud import advance
from tierfed.training.edge import answer_at_edge
from tierfed.training.progress import Progress
from tierfed.training.record import newly_measured, show_progress

T = TypeVar("T")
Federation = Mapping[str, Mapping[str, Source]]


@dataclass
class Simulation:
    """A run as it stands: its record, and the progress and arrays that its model is made from."""

    run: Run
    progress: Progress
    state: Arrays
    error: TierfedError | None = None


class _Group:
    """A parent's children, answering in turn."""

    def __init__(self, parent: str, children: Mapping[str, "_Edge | _Client"], spec: Spec) -> None:
        self.size = len(children)
        self.round = 0
        self.iteration = 0
        self._children = children
        self._exchange = 0
        self._maskers: dict[str, Masker] = {}
        if spec.masking:
            require_maskable(parent, self.size)
            self._maskers = {name: Masker() for name in children}
            for name, masker in self._maskers.items():
                near = neighbours(name, list(children), parent)
                masker.regroup({other: self._maskers[other].public_key for other in near})

    async def sum(self, task: Task) -> Arrays:
        task = replace(task, round=self.round, iteration=self.iteration)
        self.iteration += 1
        self._exchange += 1
        return (await self._total(task)).arrays()

    async def _total(self, task: Task) -> Total:
        ring, total = RINGS[task.precision], None
        for name, child in self._children.items():
            try:
                layout, values = flatten(await child.answer(task))
                ring.check(values, self.size)
                total = total or Total(ring, layout)
                if layout != total.layout:
                    raise ProtocolError("its reply has other shapes than its siblings'")
            except TierfedError as error:
                raise error.blame(child.title) from None
            if self._maskers:
                total.add_masked(self._maskers[name].mask(self._exchange, ring, values)[0])
            else:
                total.add_plain(values)
        assert total is not None
        return total


class _Clients(_Group):
    """An edge's clients, which take their steps all at once where they form a `Cohort`."""

    def __init__(self, edge: str, sources: Mapping[str, Source], simulation: Simulation) -> None:
        self._clients = {name: _Client(source, simulation) for name, source in sources.items()}
        self._simulation = simulation
        super().__init__(edge, self._clients, simulation.run.spec)

    @cached_property
    def _cohort(self) -> Cohort | None:
        plan = self._simulation.progress.plan
        assert plan is not None
        return cohort_of(plan, (client.learner(plan) for client in self._clients.values()))

    async def _total(self, task: Task) -> Total:
        if task.kind != "iteration" or self._cohort is None:
            return await super()._total(task)
        layout, replies = self._cohort.iterate(task)
        total = Total(RINGS[task.precision], layout)
        try:
            total.ring.check(replies, self.size)
        except TierfedError as error:
            worst = int(np.abs(replies).max(axis=1).argmax())
            raise error.blame(list(self._clients.values())[worst].title) from None
        if self._maskers:
            maskers = list(self._maskers.values())
            words = Masker.mask_each(maskers, self._exchange, total.ring, replies)
            total.add_masked(words.sum(axis=0, dtype=np.int64))
        else:
            total.add_plain_rows(replies)
        return total


class _Client:
    def __init__(self, source: Source, simulation: Simulation) -> None:
        self.title = f"client {source.node}"
        self._source = source
        self._simulation = simulation
        self._state: Arrays = {}

    @cached_property
    def _training(self) -> ClientTraining:
        return ClientTraining(self._simulation.progress.spec, self._source)

    def learner(self, plan: Plan) -> Learner:
        try:
            return self._training.learner(plan)
        except TierfedError as error:
            raise error.blame(self.title) from None

    async def answer(self, task: Task) -> Arrays:
        return self._training.answer(self._simulation.progress.plan, task, self._state)


class _Edge:
    def __init__(self, name: str, sources: Mapping[str, Source], simulation: Simulation) -> None:
        self.title = f"edge {name}"
        self._clients = _Clients(name, sources, simulation)
        self._simulation = simulation
        self._state: Arrays = {}

    async def answer(self, task: Task) -> Arrays:
        self._clients.round, self._clients.iteration = task.round, 0
        plan = self._simulation.progress.plan
        return await answer_at_edge(plan, task, self._state, self._clients)


def sources_of(data: Mapping[str, Mapping[str, object]], **settings: Any) -> Federation:
    """A source for each client's path or frame; `settings` are further fields of `Source`."""
    return {
        edge: {name: Source(f"{edge}/{name}", item, **settings) for name, item in clients.items()}
        for edge, clients in data.items()
    }


def simulate(
    federation: Federation, spec: Spec, watch: Callable[[Simulation], None] = lambda _: None
) -> Simulation:
    """Trains to the end, calling `watch` after each stage and round. A failure is in the result."""
    now = datetime.now(UTC)
    run = Run(id=secrets.token_hex(6), state="running", spec=spec, created=now, started=now)
    run.participants = {edge: list(clients) for edge, clients in federation.items()}
    simulation = Simulation(run, Progress(spec=spec), {})
    try:
        children = {name: _Edge(name, sources, simulation) for name, sources in federation.items()}
        _train(simulation, _Group("cloud", children, spec), watch)
        run.state = "completed"
    except TierfedError as error:
        run.state, run.error, simulation.error = "failed", str(error), error
    run.finished = datetime.now(UTC)
    return simulation


def _train(simulation: Simulation, edges: _Group, watch: Callable[[Simulation], None]) -> None:
    run, costs = simulation.run, None
    clients = sum(map(len, run.participants.values()))
    while (before := simulation.progress).stage != "done":
        edges.round, edges.iteration = before.next_round, 0
        began = time.perf_counter()
        stage = advance(before, simulation.state, edges, DEFAULT_MAX_PARAMETERS)
        after, simulation.state = _finish(stage)
        simulation.progress = after
        if entry := newly_measured(before, after, costs):
            run.history.append(entry)
        if after.round > before.round:
            seconds = time.perf_counter() - began
            costs = Round(
                round=after.round, objective=0, seconds=seconds, edges=edges.size, clients=clients
            )
        show_progress(run, after)
        watch(simulation)


def _finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Nothing here waits on anything, so no event loop is needed, and a notebook's is no bother."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        result: T = stop.value
        return result
    coroutine.close()
    raise RuntimeError("training code may await nothing but its children")
