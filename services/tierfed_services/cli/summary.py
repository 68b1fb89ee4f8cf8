"""A run's result, as the terminal shows it after `demo`, `simulate` and `train`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.table import Table

    from tierfed.runs import Run
    from tierfed.saved.coefficients import Coefficient
    from tierfed.saved.document import ModelDocument

_MOST_PENALISED = 16
_MOST_WITH_INTERVALS = 200
_MOST_MISSING = 5
_METRIC_NAMES = {"auc": "AUC", "rmse": "RMSE", "r2": "R²"}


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


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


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
            f"{_METRIC_NAMES.get(name, name.replace('_', ' '))} {_number(value)}"
            for name, value in run.metrics.items()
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

    from tierfed.saved.coefficients import coefficient_table

    lines = coefficient_table(document)
    inferred = document.standard_errors is not None
    shown = _strongest(lines, document, _MOST_WITH_INTERVALS if inferred else _MOST_PENALISED)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("Coefficient", overflow="fold")
    for title in ["Estimate"] + inferred * ["Std. error", "95% from", "to", "p-value"]:
        table.add_column(title, justify="right", no_wrap=True)
    notes: dict[str, int] = {}
    for line in shown:
        mark = f" [{notes.setdefault(line.note, len(notes) + 1)}]" if line.note else ""
        cells = [printable(line.name) + mark, _number(line.estimate)]
        if inferred:
            cells += [*map(_number, (line.standard_error, line.lower, line.upper)), _p_value(line)]
        table.add_row(*cells)
    footer = [f"[{number}] {printable(note)}" for note, number in notes.items()]
    if len(shown) < len(lines):
        footer.append(f"The {len(shown)} strongest of {len(lines):,}; model.json has them all.")
    if document.l2 and document.layout is None:
        footer.append("For intervals and p-values, train without a penalty: --l2 0.")
    return [table, *footer]


def _strongest(
    lines: "list[Coefficient]", document: "ModelDocument", most: int
) -> "list[Coefficient]":
    """In the table's order. A number counts by the effect of one deviation, whatever its unit."""
    numbers = document.encoding.numbers if document.encoding else []
    spreads = {column.name: column.deviation for column in numbers}

    def effect(line: "Coefficient") -> float:
        name = line.name.split(": ", 1)[-1] if document.model == "softmax" else line.name
        return abs(line.estimate or 0) * spreads.get(name, 1)

    chosen = {line.name for line in sorted(lines, key=effect)[-most:]}
    return [line for line in lines if line.name in chosen]


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}"


def _p_value(line: "Coefficient") -> str:
    if line.p_value is None:
        return "-"
    return "<0.0001" if line.p_value < 1e-4 else f"{line.p_value:.4f}"
