"""A client: it answers its edge from its own rows, within its owner's policy."""

import hashlib
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from tierfed import limits
from tierfed.errors import DataError, PolicyError
from tierfed.masking.rings import Layout
from tierfed.messages import Assignment, Brief, Report
from tierfed.models.base import Source
from tierfed.nodes import threads, timing
from tierfed.nodes.checkpoints import Checkpoints
from tierfed.nodes.child import Child, Link
from tierfed.nodes.logs import NodeLog
from tierfed.nodes.sent_log import SentLog
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Trust
from tierfed.tasks import Arrays, Task
from tierfed.training.client import ClientTraining

_QUICK_SECONDS = 0.004


@dataclass(frozen=True)
class Policy:
    """The owner's terms, which no spec can override."""

    min_group: int = 2
    allow_unmasked: bool = False
    max_parameters: int = limits.DEFAULT_MAX_PARAMETERS


def check_size(brief: Brief, max_parameters: int, task: Task | None = None) -> None:
    """Before there is a plan, a task that asks for a whole model states its size."""
    size = brief.plan.size if brief.plan else task.values.get("parameters", 0) if task else 0
    if size > max_parameters:
        raise PolicyError(
            f"the model has {size:,} parameters and it takes {max_parameters:,}; "
            "use a smaller model, or raise its --max-parameters"
        )


class _Run:
    """What a client holds for one run. The rows are read once, when the first task comes."""

    def __init__(self, brief: Brief, round: int, source: Source, store: Store) -> None:
        self.id = brief.run
        self.checkpoints = Checkpoints(store, brief, round)
        self.state: Arrays = {}
        self.quick: set[object] = set()
        self._source = source
        self._store = store
        self._training: ClientTraining | None = None
        self._stamp: object = None
        # Abandoned work may still be running on another thread.
        self.busy = threading.Lock()

    def compute(self, brief: Brief, task: Task, state: Arrays) -> Arrays:
        with self.busy:
            if self._training is None:
                self._stamp = _stamp(self._source.data)
                training = ClientTraining(brief.spec, self._source)
                self._check_unchanged(brief)
                self._training = training
            began = time.thread_time()
            reply = self._training.answer(brief.plan, task, state)
            if time.thread_time() - began < _QUICK_SECONDS:
                self.quick.add((task.kind, brief.plan is None))
            else:
                self.quick.discard((task.kind, brief.plan is None))
            return reply

    def notes(self) -> list[str]:
        notes = self.checkpoints.notes()
        if self._stamp != _stamp(self._source.data):
            notes.append("had its file changed in mid-run; the run uses the rows it began with")
        return notes

    def _check_unchanged(self, brief: Brief) -> None:
        data = self._source.data
        if not (isinstance(data, Path) and data.is_file()):
            return
        with data.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").digest()
        if brief.plan is not None and self._store.get(self.id, "digest") not in (None, digest):
            raise DataError(
                "its file changed after the run began. Put the old one back and resume the run, "
                "or start a new run"
            )
        self._store.put(self.id, "digest", digest)


def _stamp(data: object) -> object:
    if not isinstance(data, Path):
        return None
    try:
        status = data.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


class ClientNode:
    def __init__(self, source: Source, policy: Policy, link: Link, trust: Trust, store: Store):
        self.policy = policy
        self.log = NodeLog(trust.identity.id)
        self.sent = SentLog(store.folder / "sent")
        self.child = Child(self, link, trust, store, self.log)
        self.round: int | None = None
        self._source = source
        self._store = store
        self._run: _Run | None = None

    @property
    def run(self) -> str | None:
        return self._run.id if self._run else None

    async def serve(self) -> None:
        await self.child.serve()

    def consent(self, brief: Brief, group_size: int) -> None:
        if not (brief.spec.masking or self.policy.allow_unmasked):
            raise PolicyError(
                "its owner does not allow unmasked runs. Leave masking on, or ask the owner to "
                "start it with --allow-unmasked"
            )
        if brief.spec.masking and group_size < self.policy.min_group:
            raise PolicyError(
                f"its owner asks for groups of at least {self.policy.min_group}, and its edge has "
                f"{group_size} taking part. Add clients to the edge, or ask to lower --min-group"
            )
        check_size(brief, self.policy.max_parameters)

    async def answer(self, brief: Brief, task: Task) -> tuple[Arrays, Report | None]:
        check_size(brief, self.policy.max_parameters, task)
        if self._run is None or self._run.id != brief.run:
            self.release()
            self._run = _Run(brief, task.round, self._source, self._store)
            self.log.info("taking part in the run")
        run, self.round = self._run, task.round
        state = run.checkpoints.before(task.round) if task.iteration == 0 else dict(run.state)
        quick = (task.kind, brief.plan is None) in run.quick and not run.busy.locked()
        reply = await threads.call(lambda: run.compute(brief, task, state), long=not quick)
        run.state = state
        if task.last:
            await run.checkpoints.save(task.round, state)
        notes = run.notes() if task.iteration == 0 else []
        return reply, Report(notes=notes) if notes else None

    def record(self, brief: Brief, asked: Assignment, layout: Layout, size: int) -> None:
        self.sent.record(brief, asked, layout, size)
        self.child.counts["replies"] += 1

    def release(self) -> None:
        self._run = self.round = None
        self.sent.close()

    def status(self) -> None:
        return None

    def hold(self) -> float:
        return timing.HOLD
