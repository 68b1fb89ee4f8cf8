"""The cloud: a queue of runs, taken one at a time, that outlives the process."""

import asyncio
import secrets
from datetime import UTC, datetime

from tierfed import limits
from tierfed.errors import StateError, TierfedError
from tierfed.nodes.execution import Execution
from tierfed.nodes.ledger import Ledger
from tierfed.nodes.logs import NodeLog
from tierfed.nodes.roster import Roster
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Trust
from tierfed.runs import ClientView, EdgeView, Nodes, Run, RunState
from tierfed.spec import Spec

# Edges and clients keep the multipliers of this many stopped runs.
_RESUMABLE_RUNS = 10


class Conflict(TierfedError):
    """The run is not in a state that allows the request."""


class CloudNode:
    def __init__(
        self, trust: Trust, store: Store, max_parameters: int = limits.DEFAULT_MAX_PARAMETERS
    ) -> None:
        self.log = NodeLog("cloud")
        self.roster = Roster(trust, self.log)
        self.ledger = Ledger(store)
        # Without their histories, which stay on disk.
        self.runs = {run.id: run for run in self.ledger.runs()}
        self._store = store
        self._max_parameters = max_parameters
        self._execution: Execution | None = None
        self._active: tuple[Run, asyncio.Task[None]] | None = None
        self._change = asyncio.Event()

    async def serve(self) -> None:
        while True:
            waiting = [run for run in self.runs.values() if not run.over]
            if not waiting:
                await self._change.wait()
                continue
            run = min(waiting, key=lambda run: run.state != "running")
            task = asyncio.create_task(self._execute(run))
            self._active = run, task
            try:
                await asyncio.wait([task])
                if task.cancelled():
                    self._end(run, "cancelled")
            finally:
                task.cancel()
                self._active = self._execution = self.roster.run = None
                self.log.at(None)
                self._changed()

    def submit(self, spec: Spec) -> Run:
        if sum(not run.over for run in self.runs.values()) >= limits.MAX_QUEUED_RUNS:
            raise Conflict(f"{limits.MAX_QUEUED_RUNS} runs are queued; cancel some, or wait")
        run = Run(id=secrets.token_hex(6), spec=spec, created=datetime.now(UTC))
        self.ledger.write(run)
        self.runs[run.id] = run
        self._changed()
        return run

    async def cancel(self, run: Run) -> None:
        if (active := self._active) and active[0] is run and not active[1].done():
            # `serve` ends the run once any write that is under way has landed. Cancelling the
            # task twice would cut that wait short.
            if not active[1].cancelling():
                active[1].cancel()
            while self._active is active:
                await self._change.wait()
        elif not run.over:
            self._end(run, "cancelled")
        elif run.state != "cancelled":
            raise Conflict(f"run {run.id} has already {run.state}")

    def resume(self, run: Run) -> None:
        if run.state == "completed":
            raise Conflict(f"run {run.id} has completed; start a new one")
        if run.over:
            changes = {"state": "pending", "error": None, "finished": None}
            self.ledger.write(run.model_copy(update=changes))
            run.__dict__.update(changes)
            self._changed()

    def delete(self, run: Run) -> None:
        if not run.over:
            raise Conflict(f"run {run.id} is {run.state}; cancel it first")
        self.ledger.delete(run.id)
        del self.runs[run.id]
        self._changed()

    def view(self, run: Run, *, history: bool = True) -> Run:
        execution = self._execution
        waiting_for = execution.waiting_for() if execution and execution.run is run else []
        rounds = self.ledger.history(run.id) if history else []
        return run.model_copy(update={"waiting_for": waiting_for, "history": rounds})

    def nodes(self) -> Nodes:
        run = self._execution.run if self._execution else None
        waited_for = set(self._execution.waiting_for() if self._execution else ())
        taking_part = run.participants if run else {}
        edges = []
        for name in self.roster.trust.children():
            member, connected = self.roster.members.get(name), self.roster.is_connected(name)
            status = member.status if member else None
            away = set(status.disconnected if status else ())
            clients = [
                ClientView(
                    name=client,
                    connected=(there := connected and client not in away),
                    working=there and client in taking_part.get(name, ()),
                    waited_for=f"{name}/{client}" in waited_for,
                )
                for client in (status.clients if status else ())
            ]
            edges.append(
                EdgeView(
                    name=name,
                    connected=connected,
                    working=connected and name in taking_part,
                    waited_for=name in waited_for,
                    clients=clients,
                )
            )
        return Nodes(edges=edges)

    def _changed(self) -> None:
        self._change.set()
        self._change = asyncio.Event()

    async def _execute(self, run: Run) -> None:
        self.log.at(run.id)
        self.log.info("run taken up")
        try:
            self._execution = Execution(run, self._resumable_beside(run), self.roster, self._store)
            await self._execution.finish(self._max_parameters)
            self._changed()
            self.log.info("run completed")
        except StateError as error:
            self._end(run, "failed", str(error.blame("the cloud")))
        except TierfedError as error:
            self._end(run, "failed", str(error))
        except Exception as error:
            self.log.exception("the run failed unexpectedly")
            self._end(run, "failed", f"the cloud failed with {type(error).__name__}; see its log")

    def _resumable_beside(self, run: Run) -> list[str]:
        """The prepared runs that are queued again, and those that stopped last."""
        others = [other for other in self.runs.values() if other.participants and other is not run]
        stopped = [other for other in others if other.state in ("failed", "cancelled")]
        stopped.sort(key=lambda other: other.finished or other.created)
        queued = [other for other in others if not other.over]
        return [other.id for other in stopped[-_RESUMABLE_RUNS:] + queued]

    def _end(self, run: Run, state: RunState, error: str | None = None) -> None:
        run.state, run.error, run.finished = state, error, datetime.now(UTC)
        self.log.warning("run %s %s%s", run.id, state, f": {error}" if error else "")
        try:
            self.ledger.write(run)
        except StateError as problem:
            # On disk the run is still under way, so a restart takes it up again.
            self.log.error("%s", problem)
        self._changed()
