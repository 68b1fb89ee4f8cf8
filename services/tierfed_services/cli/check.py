"""`tierfed check`: how a table will be read. Nothing leaves the machine."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tierfed.errors import DataError
from tierfed_services.cli.summary import printable
from tierfed_services.cli.table_options import (
    DecimalOption,
    DelimiterOption,
    EncodingOption,
    SheetOption,
)

if TYPE_CHECKING:
    from tierfed.tables.inspection import Finding

_NAME_WIDTH = 32


def check(
    file: Annotated[Path, typer.Argument(help="A CSV, TSV, Parquet or xlsx file.")],
    label: Annotated[str | None, typer.Option(help="The outcome column.")] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(help="Columns to leave out; repeat, or use commas.")
    ] = None,
    categorical: Annotated[
        list[str] | None, typer.Option(help="Numeric columns to treat as categories.")
    ] = None,
    encoding: EncodingOption = None,
    delimiter: DelimiterOption = None,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
) -> None:
    """Show how a table will be read, and what would stop a run. Nothing is sent anywhere."""
    from tierfed.tables.inspection import inspect_table
    from tierfed.tables.options import ReadOptions
    from tierfed.tables.reading import read_table

    options = ReadOptions(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
    table = read_table(file, options)
    findings = inspect_table(table, label, exclude or [], categorical or [])
    lines = [
        f"{table.height:,} rows, {len(findings):,} columns",
        *(f"  {n}" for n in (*table.notes, *table.skipped)),
    ]
    lines += ["", *_columns(findings)]
    remarks = [f"warning: {finding.doubt}" for finding in findings if finding.doubt]
    remarks += [f"problem: {finding.problem}" for finding in findings if finding.problem]
    for line in lines + ["", *remarks] * bool(remarks):
        typer.echo(printable(line))
    if unusable := [repr(finding.name) for finding in findings if finding.problem]:
        raise DataError(f"a run cannot use {', '.join(unusable)} as the table stands; see above")


def _columns(findings: list["Finding"]) -> list[str]:
    rows = [("column", "read as", "missing", "values")]
    rows += [(f.name, f.kind, f"{f.missing:,}", f.values) for f in findings]
    width = min(_NAME_WIDTH, max(len(name) for name, *_ in rows))
    return [
        f"{name:<{width}}  {kind:<8}  {missing:>9}  {values}".rstrip()
        for name, kind, missing, values in rows
    ]
