"""What a run leaves: its record, its model and its report."""

import os
from dataclasses import dataclass
from pathlib import Path

from tierfed.errors import TierfedError
from tierfed.report.page import REPORT_FILE, render_report
from tierfed.runs import Run
from tierfed.saved.model import DOCUMENT_FILE, WEIGHTS_FILE, Model, replace_files


@dataclass(frozen=True)
class Result:
    run: Run
    model: Model

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes run.json, model.json and report.html."""
        save_run(Path(folder), self.run, self.model)

    def __repr__(self) -> str:
        return f"<Result of run {self.run.id}, {len(self.run.history)} rounds: {self.model!r}>"


class RunFailed(TierfedError):
    """The run failed or was cancelled. `model` is its last good one, if it got that far."""

    def __init__(self, run: Run, model: Model | None, local_detail: str = "") -> None:
        super().__init__(run.error or f"run {run.id} was {run.state}", local_detail=local_detail)
        self.run = run
        self.model = model
        if local_detail:
            self.add_note(local_detail)


def result_of(run: Run, model: Model | None, local_detail: str = "") -> Result:
    if run.state != "completed" or model is None:
        raise RunFailed(run, model, local_detail)
    return Result(run, model)


def save_run(folder: Path, run: Run, model: Model | None) -> None:
    if model is not None:
        model.save(folder)
    replace_files(folder, {"run.json": f"{run.model_dump_json(indent=2)}\n".encode()})
    # An earlier run's model beside this run's record would pass for this run's.
    if model is None:
        (folder / DOCUMENT_FILE).unlink(missing_ok=True)
    if model is None or not model.document.weights_sha256:
        (folder / WEIGHTS_FILE).unlink(missing_ok=True)
    replace_files(folder, {REPORT_FILE: render_report(run, model.document if model else None)})
