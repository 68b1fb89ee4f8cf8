"""The one place where a file or a frame becomes a `Table`."""

import zlib
from pathlib import Path

import numpy as np

from tierfed.errors import DataError
from tierfed.tables import numerals
from tierfed.tables.delimited import read_delimited
from tierfed.tables.options import ReadOptions
from tierfed.tables.table import Column, Table

__all__ = ["ReadOptions", "Table", "read_table", "table_from_frame"]

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAMPLE = 5_000


def read_table(path: Path, options: ReadOptions | None = None) -> Table:
    """Reads CSV, TSV, Parquet or a workbook, told apart by content rather than by name."""
    options = options or ReadOptions()
    delimiter = None
    try:
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"PAR1" or start in _WORKBOOKS:
            from tierfed.tables.frames import read_parquet, read_workbook

            table = read_parquet(path) if start == b"PAR1" else read_workbook(path, options)
        else:
            table, delimiter = read_delimited(path, options)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "the file is damaged"
        raise DataError(f"cannot read the table: {cause}", local_detail=str(path)) from None
    except DataError as error:
        error.local_detail = f"{path}: {error.local_detail}".removesuffix(": ")
        raise
    _settle_decimal_marks(table, options.decimal, delimiter)
    return table


def table_from_frame(frame: object) -> Table:
    """The table in a pandas or Polars frame."""
    from tierfed.tables.frames import convert_frame

    table = convert_frame(frame)
    _settle_decimal_marks(table, None, None)
    return table


def _settle_decimal_marks(table: Table, given: str | None, delimiter: str | None) -> None:
    """Decides what 1,234 means: by its column, else by the other columns, else by the format."""
    columns = [column for column in table.content if column.is_text]
    if given:
        for column in columns:
            column.decimal = given
        return
    evidence = {column: _evidence(column) for column in columns}
    # A column of codes such as 1,2 and 1,2,4 says nothing about the others.
    in_table = {
        mark
        for column, (proven, _) in evidence.items()
        for mark in proven
        if _all_numbers(column, mark)
    }
    for column, (proven, unclear) in evidence.items():
        if proven:
            column.decimal = min(proven) if len(proven) == 1 else _commoner_mark(column)
        elif unclear and (mark := _likely_mark(unclear, in_table, delimiter)):
            column.decimal = mark
            if unclear != {mark}:
                table.notes.append(f"column {column.name!r} is taken to have thousands separators")
        elif unclear:
            both_ways = [bool(numerals.decimal_marks([text])[1]) for text in column.texts()]
            column.problem = column.problem or DataError(
                f"in column {column.name!r}, a mark before three digits may be a decimal mark or "
                "a thousands separator; give the decimal mark, or save the numbers without "
                "thousands separators and with commas between cells",
                local_detail=table.locate(column, np.array(both_ways)),
            )
    if any(column.decimal == "," for column in columns):
        table.notes.append("numbers have decimal commas")


def _evidence(column: Column) -> tuple[set[str], set[str]]:
    step = 1 + len(column.values) // _SAMPLE
    return numerals.decimal_marks(column.texts(slice(None, None, step)))


def _likely_mark(unclear: set[str], in_table: set[str], delimiter: str | None) -> str | None:
    if len(unclear) > 1 and len(in_table) != 1:
        return None
    if in_table == {","}:
        # Among commas or typed cells, 1.234 is too usual a number to overrule.
        return None if "." in unclear and delimiter in (",", None) else ","
    if in_table == {"."} or delimiter == "," or (unclear == {"."} and delimiter != ";"):
        return "."
    return None


def _all_numbers(column: Column, mark: str) -> bool:
    sample = Column(column.name, column.values[:_SAMPLE], column.codes[:0], mark)
    return not sample.is_word.any()


def _commoner_mark(column: Column) -> str:
    """Cells with the other mark then count as words, so a run stops and shows them."""
    sample = column.values[:_SAMPLE]
    return min(".,", key=lambda mark: int(np.isnan(numerals.parse_numbers(sample, mark)).sum()))
