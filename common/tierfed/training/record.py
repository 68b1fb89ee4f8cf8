"""Carries a run's progress over to its record."""

from tierfed.runs import Round, Run
from tierfed.training.progress import Progress


def newly_measured(before: Progress, after: Progress, costs: Round | None) -> Round | None:
    """The history entry that became complete between the two, given the round's other figures."""
    if after.measured == before.measured or after.objective is None:
        return None
    entry = costs or Round(round=after.measured, objective=after.objective)
    return entry.model_copy(update={"objective": after.objective})


def show_progress(run: Run, progress: Progress) -> None:
    run.spec = progress.spec.filled(deadline=progress.spec.patience)
    run.data = progress.data
    run.metrics = progress.metrics
    run.converged = progress.converged
    run.has_model = progress.round > 0
    run.warnings = list(dict.fromkeys(run.warnings + progress.warnings))
