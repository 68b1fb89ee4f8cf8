"""`tierfed audit`: what a parent can work out about its children, without masks and with them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tierfed.errors import SpecError

if TYPE_CHECKING:
    from tierfed.audit.findings import Finding

_ROW = "{:<7}{:<7}{:<10}{:>9}{:>9}{:>13}{:>8}  {}"
_LEGEND = """\
error        distance of the reconstruction from the children's true models (RMS)
guess        the same for a guess that uses only the sum: the group's mean
correlation  between how each child seems to differ from its group, and how it does
luck         the most correlation that random numbers would reach"""


def audit(
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, help="Also write the figures as JSON."),
    ] = None,
) -> None:
    """Record all that each parent receives, and try to recover its children's models from it.

    It trains twice on made-up rows. Unmasked, the recovery must be exact; masked, it must do no
    better than a guess. The exit code is 1 if either fails.
    """
    from tierfed.audit import truth
    from tierfed.audit.findings import run_audit

    typer.echo(
        f"HierF2ADMM on {truth.EDGES} edges of {truth.CLIENTS} clients, {truth.COLUMNS} "
        f"coefficients, {truth.ROUNDS} rounds of {truth.ITERATIONS} iterations.\n"
    )
    result = run_audit()
    headings = "masks", "parent", "reading", "error", "guess", "correlation", "luck", "outcome"
    typer.echo("\n".join([_ROW.format(*headings), *map(_row, result.findings), "", _LEGEND, ""]))
    if result.passed:
        typer.echo("Passed: without masks a parent recovers every child's model; with them, none.")
    else:
        typer.echo("FAILED: do not rely on this installation's masks, and report the table above.")
    if out is not None:
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            out.write_text(result.model_dump_json(indent=2) + "\n")
        except OSError as error:
            raise SpecError(f"--out: cannot write {out}: {error.strerror}") from None
    raise typer.Exit(0 if result.passed else 1)


def _row(finding: "Finding") -> str:
    outcome = "hidden" if finding.masked else "recovered"
    return _ROW.format(
        "on" if finding.masked else "off",
        finding.parent,
        finding.reading,
        f"{finding.error:.1e}",
        f"{finding.guess_error:.1e}",
        f"{finding.correlation:.3f}",
        f"{finding.chance_correlation:.3f}" if finding.masked else "",
        outcome if finding.passed else "FAILED",
    )
