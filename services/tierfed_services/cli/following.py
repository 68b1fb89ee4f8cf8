"""Shows a run's progress, then its result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from tierfed.errors import DataError
from tierfed_services.cli.summary import print_summary, printable

if TYPE_CHECKING:
    from tierfed.remote import Cloud
    from tierfed.result import Result
    from tierfed.runs import Run


@contextmanager
def progress_bar() -> Iterator[Callable[["Run | None"], None]]:
    """Yields a function to call with the run as it changes, or None while the cloud is away."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console, said = Console(stderr=True), set[str]()
    text = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn(), BarColumn(), TimeElapsedColumn(), text
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("starting", total=None)

        def show(run: "Run | None") -> None:
            line = _describe(run) if run else "waiting for the cloud"
            bar.update(task, description=line)
            if run and run.history:
                bar.update(task, completed=len(run.history), total=run.spec.rounds)
            if (not run or run.waiting_for) and not console.is_terminal and line not in said:
                said.add(line)
                typer.echo(line, err=True)

        yield show


def _describe(run: "Run") -> str:
    if run.waiting_for:
        more = ", ..." if len(run.waiting_for) > 5 else ""
        return printable(f"waiting for {', '.join(run.waiting_for[:5])}{more}")
    if not run.history:
        return "waiting to start" if run.state == "pending" else "preparing"
    return f"round {run.history[-1].round}, objective {run.history[-1].objective:.10g}"


def follow(cloud: "Cloud", run: "Run", tend: Callable[[], None] = lambda: None) -> "Result":
    with progress_bar() as show:

        def notice(latest: "Run | None" = None) -> None:
            show(latest)
            tend()

        for latest in cloud._follow(run.id, on_silence=notice):
            notice(latest)
    return cloud.result(run.id)


def check_out(out: Path | None) -> None:
    """Before training, so that a long run is not lost to a mistyped folder."""
    try:
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"--out: cannot make the folder {out}: {error.strerror}") from None


def conclude(train: Callable[[], "Result"], out: Path | None) -> None:
    """Prints and saves the outcome; a run that did not complete is exit code 1."""
    from tierfed.result import RunFailed, save_run

    try:
        result = train()
        run, model, detail = result.run, result.model, ""
    except RunFailed as failure:
        run, model, detail = failure.run, failure.model, failure.local_detail  # type: ignore[assignment]
    if out is not None:
        save_run(out, run, model)
    print_summary(run, model.document if model else None)
    for line in detail.splitlines():
        typer.echo(printable(line), err=True)
    if out is not None:
        typer.echo(f"Saved in {printable(str(out))}")
    if run.state != "completed":
        raise typer.Exit(1)
