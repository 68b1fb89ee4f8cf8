"""`report.html`: one file with no script and no link, to read, print or send on."""

import base64
import hashlib
from collections.abc import Iterator
from datetime import UTC
from importlib import resources

from tierfed.report.coefficients import coefficients
from tierfed.report.convergence import convergence
from tierfed.report.markup import Content, Markup, note, pairs, section, table, tag
from tierfed.report.wording import counted, duration, figure, metric_name, size
from tierfed.runs import Run, Traffic
from tierfed.saved.document import ModelDocument

REPORT_FILE = "report.html"
_MOST_NAMES = 12


def render_report(run: Run, document: ModelDocument | None) -> bytes:
    style = resources.files("tierfed.report").joinpath("report.css").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'sha256-{digest}'"
    kind = "MLP" if run.spec.model == "mlp" else run.spec.model.capitalize()
    title = f"{kind} model for {run.spec.label}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} · tierfed run {run.id}"),
        tag("style", Markup(style)),
    )
    body = tag(
        "main",
        _header(run, title),
        _notices(run, document),
        pairs(_totals(run), "totals"),
        section("What was trained", pairs(_facts(run, document), "facts")),
        _metrics(run),
        convergence(run),
        coefficients(document),
        _sites(run),
        _costs(run),
        section(
            "To repeat this run",
            note("Save this as spec.json, and give it to tierfed train or simulate as --spec."),
            tag("pre", run.spec.model_dump_json(indent=2, exclude_none=True)),
        ),
    )
    page = tag("html", head, tag("body", body), lang="en")
    return f"<!doctype html>\n{page}\n".encode(errors="replace")


def _header(run: Run, title: str) -> Markup:
    when = (run.finished or run.created).astimezone(UTC)
    return tag(
        "header",
        note(f"tierfed run {run.id} · {when:%Y-%m-%d %H:%M} UTC"),
        tag("h1", title),
        tag("p", _outcome(run), class_=f"outcome {'converged' if run.converged else run.state}"),
    )


def _outcome(run: Run) -> str:
    rounds = counted(run.history[-1].round if run.history else 0, "round")
    if run.state != "completed":
        state = run.state.capitalize() if run.over else f"Still {run.state}"
        return f"{state} after {rounds}" if run.history else state
    if run.converged:
        return f"Converged in {rounds}"
    return f"Completed {rounds}" + ("" if run.converged is None else " without converging")


def _notices(run: Run, document: ModelDocument | None) -> Iterator[Markup]:
    if run.error:
        yield tag("p", tag("b", "Error: "), run.error, class_="notice error")
    warnings = list(run.warnings)
    if document is not None and run.state != "completed":
        warnings.insert(0, "the model here is the last good one of a run that did not complete")
    for warning in warnings:
        yield tag("p", tag("b", "Warning: "), warning, class_="notice")


def _totals(run: Run) -> Iterator[tuple[str, str]]:
    if run.data:
        yield "Rows trained on", f"{run.data.rows:,}"
    if run.participants:
        yield "Clients", f"{sum(map(len, run.participants.values())):,}"
        yield "Edges", f"{len(run.participants):,}"
    if run.history:
        yield "Objective", f"{run.history[-1].objective:.7g}"
    if run.started and run.finished:
        yield "Time", duration((run.finished - run.started).total_seconds())


def _facts(run: Run, document: ModelDocument | None) -> Iterator[tuple[str, str]]:
    spec, outcome = run.spec, run.spec.label
    if document is not None and document.model == "logistic":
        outcome += f" = {document.classes[1]}, against {document.classes[0]}"
    elif document is not None and document.classes:
        outcome += f", one of {_some(document.classes)}"
    yield "Outcome", outcome
    model = f"{spec.model}, l2 = {spec.l2:g}"
    if document is not None and document.layout is not None:
        model += f", {counted(document.layout.size, 'parameter')}"
    elif document is not None and document.coefficients:
        model += f", {counted(len(document.coefficients), 'coefficient')}"
    yield "Model", model
    if document is not None and document.encoding and document.encoding.features:
        yield "Columns", _some(document.encoding.features, 60)
    yield "Algorithm", spec.algorithm
    masked = "On: each parent learnt only the sum of its children's replies"
    yield "Masking", masked if spec.masking else "OFF: each parent saw each child's replies"
    if run.data and run.data.rows_without_label:
        yield "Skipped", f"{counted(run.data.rows_without_label, 'row')} without a label"
    missing = run.data.missing_numbers if run.data else {}
    if cells := [f"{count:,} in {name}" for name, count in missing.items() if count]:
        yield "Missing numbers", f"Given the pooled mean: {_some(cells)}"


def _metrics(run: Run) -> Content:
    if not (run.metrics and run.data):
        hint = note("No rows were held out. Set test_fraction to measure the model on unseen rows.")
        untested = run.state == "completed" and not run.spec.test_fraction
        return section("Held-out metrics", hint) if untested else None
    return section(
        "Held-out metrics",
        note(f"On {counted(run.data.test_rows, 'row')} that the clients kept out of training."),
        pairs(((metric_name(k), figure(v)) for k, v in run.metrics.items()), "totals"),
    )


def _sites(run: Run) -> Content:
    if not run.participants:
        return None
    edges = [
        (edge, f"{counted(len(clients), 'client')}: {_some(clients)}")
        for edge, clients in run.participants.items()
    ]
    return section("Sites", pairs(edges, "facts"))


def _costs(run: Run) -> Content:
    upper = sum((entry.cloud_bytes for entry in run.history), Traffic())
    lower = sum((entry.edge_bytes for entry in run.history), Traffic())
    if not upper.up:
        return None  # A simulated run has no links.
    below = sum(entry.edge_seconds for entry in run.history)
    above = max(0, sum(entry.seconds for entry in run.history) - below)
    return section(
        "Bytes and time",
        note("Summed over the rounds, without HTTP and TLS framing."),
        table(
            ["Tier", "Down", "Up", "Time"],
            [
                ["Cloud and edges", size(upper.down), size(upper.up), duration(above)],
                ["Edges and clients", size(lower.down), size(lower.up), duration(below)],
            ],
        ),
    )


def _some(names: list[str], most: int = _MOST_NAMES) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
