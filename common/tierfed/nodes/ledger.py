"""The cloud's runs on disk: records, history, what resuming needs, and finished models."""

from pydantic import BaseModel

from tierfed.nodes.store import Store
from tierfed.runs import Round, Run
from tierfed.saved.document import ModelDocument
from tierfed.saved.export import export_model
from tierfed.tasks import Arrays
from tierfed.training.progress import Progress


class Position(BaseModel):
    progress: Progress
    # The latest round's entry, which joins the history once its objective is known.
    costs: Round | None = None


class Ledger:
    def __init__(self, store: Store) -> None:
        self._store = store

    def runs(self) -> list[Run]:
        """Oldest first, without their histories."""
        return [Run.model_validate_json(record) for record in self._store.all_named("run")]

    def write(self, run: Run) -> None:
        self._store.put(run.id, "run", run.model_dump_json(exclude={"history", "waiting_for"}))

    def history(self, run: str, after: int = 0) -> list[Round]:
        return [Round.model_validate_json(entry) for entry in self._store.history(run, after=after)]

    def position(self, run: Run) -> tuple[Position, Arrays]:
        with self._store.transaction():
            saved = self._store.get(run.id, "position")
            if saved is None:
                return Position(progress=Progress(spec=run.spec)), {}
            return Position.model_validate_json(saved), self._store.load(run.id)[1]

    def commit(self, run: Run, position: Position, state: Arrays, entry: Round | None) -> None:
        """One transaction, so that after any crash each round is in the history exactly once."""
        progress = position.progress
        with self._store.transaction():
            self.write(run)
            if entry:
                self._store.append(run.id, entry.round, entry.model_dump_json())
            if progress.stage == "done":
                document, weights = export_model(progress, state)
                self._store.put(run.id, "model", document.model_dump_json())
                if weights:
                    self._store.put(run.id, "weights", weights)
                self._store.drop_checkpoints(run.id)
            else:
                self._store.put(run.id, "position", position.model_dump_json())
                self._store.save(run.id, progress.round, state)

    def model(self, run: Run) -> tuple[ModelDocument, bytes | None]:
        """The final model or, for an unfinished run, the last good one."""
        with self._store.transaction():
            if saved := self._store.get(run.id, "model"):
                return ModelDocument.model_validate_json(saved), self._store.get(run.id, "weights")
            position, state = self.position(run)
        return export_model(position.progress, state)

    def delete(self, run: str) -> None:
        self._store.forget(run)
