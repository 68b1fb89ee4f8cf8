"""A run's result, as the terminal shows it after `demo`, `simulate` and `train`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from tierfed.report.wording import counted, figure, metric_name, p_value

if TYPE_CHECKING:
    from rich.table import Table

    from tierfed.runs import Run
    from tierfed.saved.document import ModelDocument

_MOST_PENALISED = 16
_MOST_WITH_INTERVALS = 200
_MOST_MISSING = 5


def print_summary(run: "Run", document: "ModelDocument | None") -> None:
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        # In a file or a pipe a line should stay whole.
        console.width = 1000
    style = {"completed": "bold green", "failed": "bold red"}.get(run.state, "bold yellow")
    console.print(_headline(run), style=style)
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="dim", no_wrap=True)
    facts.add_column(overflow="fold")
    for topic, fact in _facts(run, document):
        facts.add_row(topic, printable(fact))
    parts: list[Table | str] = [facts]
    if document is not None and document.coefficients:
        parts += ["", *_coefficients(document)]
    for part in parts:
        with console.capture() as captured:
            console.print(part)
        lines = captured.get().splitlines()
        console.file.write("".join(f"{line.rstrip()}\n" for line in lines))
    for warning in run.warnings:
        console.print(f"warning: {printable(warning)}", style="yellow", soft_wrap=True)


def printable(text: str) -> str:
    """Users' text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _headline(run: "Run") -> str:
    rounds = counted(run.history[-1].round if run.history else 0, "round")
    if run.state != "completed":
        ending = f" after {rounds}" if run.history else ""
    elif run.converged:
        ending = f": converged in {rounds}"
    else:
        ending = f" {rounds}" + ("" if run.converged is None else " without converging")
    if run.started and run.finished:
        ending += f" ({(run.finished - run.started).total_seconds():.1f} s)"
    return printable(f"Run {run.id} {run.state}{ending}")


def _facts(run: "Run", document: "ModelDocument | None") -> Iterator[tuple[str, str]]:
    spec = run.spec
    if run.error:
        yield "Error", run.error
    target = spec.label
    if document is not None and document.model == "logistic" and document.classes:
        target += f" = {document.classes[-1]}"
    model = f"{spec.model} for {target}, l2 = {spec.l2:g}"
    if document is not None and document.layout is not None:
        model += f", {counted(document.layout.size, 'parameter')}"
    yield "Model", model
    yield "Algorithm", f"{spec.algorithm}, {'masked' if spec.masking else 'NOT masked'}"
    if run.data:
        clients = counted(sum(map(len, run.participants.values())), "client")
        sites = f" at {clients} under {counted(len(run.participants), 'edge')}"
        yield "Data", counted(run.data.rows, "row") + (sites if run.participants else "")
        if run.data.rows_without_label:
            yield "Skipped", f"{counted(run.data.rows_without_label, 'row')} without a label"
        if missing := {name: cells for name, cells in run.data.missing_numbers.items() if cells}:
            yield "Missing", f"given the pooled mean: {_most_missing(missing)}"
    if run.history:
        yield "Objective", f"{run.history[-1].objective:.12g}"
    if run.metrics:
        metrics = ", ".join(
            f"{metric_name(name)} {figure(value)}" for name, value in run.metrics.items()
        )
        rows = f" on {counted(run.data.test_rows, 'row')}" if run.data else ""
        yield "Held out", metrics + rows


def _most_missing(cells: dict[str, int]) -> str:
    names = sorted(cells, key=lambda name: -cells[name])
    listed = ", ".join(f"{cells[name]:,} in {name}" for name in names[:_MOST_MISSING])
    rest = len(names) - _MOST_MISSING
    return f"{listed}, and some in {counted(rest, 'more column')}" if rest > 0 else listed


def _coefficients(document: "ModelDocument") -> "list[Table | str]":
    from rich import box
    from rich.table import Table

    from tierfed.report.coefficients import strongest
    from tierfed.saved.coefficients import coefficient_table

    lines = coefficient_table(document)
    inferred = document.standard_errors is not None
    shown = strongest(lines, document, _MOST_WITH_INTERVALS if inferred else _MOST_PENALISED)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("Coefficient", overflow="fold")
    for title in ["Estimate"] + inferred * ["Std. error", "95% from", "to", "p-value"]:
        table.add_column(title, justify="right", no_wrap=True)
    notes: dict[str, int] = {}
    for line in shown:
        mark = f" [{notes.setdefault(line.note, len(notes) + 1)}]" if line.note else ""
        cells = [printable(line.name) + mark, figure(line.estimate)]
        if inferred:
            cells += [
                *map(figure, (line.standard_error, line.lower, line.upper)),
                p_value(line.p_value),
            ]
        table.add_row(*cells)
    footer = [f"[{number}] {printable(note)}" for note, number in notes.items()]
    if len(shown) < len(lines):
        footer.append(f"The {len(shown)} strongest of {len(lines):,}; model.json has them all.")
    if document.l2 and document.layout is None:
        footer.append("For intervals and p-values, train without a penalty: --l2 0.")
    return [table, *footer]
