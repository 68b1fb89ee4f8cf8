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

            table = read_parquet(path) if start == b"PAR1" else read_workbook(path, options.sheet)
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
    in_table = set().union(*(proven for proven, _ in evidence.values()))
    for column, (proven, unclear) in evidence.items():
        marks = proven or in_table
        if len(marks) == 1:
            (column.decimal,) = marks
        elif proven:
            column.decimal = _commoner_mark(column)
        elif unclear and (delimiter == ";" or ("," in unclear and delimiter != ",")):
            column.problem = column.problem or DataError(
                f"in column {column.name!r}, a mark before three digits may be a decimal mark or "
                "a thousands separator; give the decimal mark, or save the numbers without "
                "thousands separators and with commas between cells",
                local_detail=table.locate(column, _unclear_values(column)),
            )
        elif "," in unclear:
            table.notes.append(f"commas in column {column.name!r} are taken to separate thousands")
    if any(column.decimal == "," for column in columns):
        table.notes.append("numbers have decimal commas")


def _evidence(column: Column) -> tuple[set[str], set[str]]:
    step = 1 + len(column.values) // _SAMPLE
    return numerals.decimal_marks(column.texts(slice(None, None, step)))


def _commoner_mark(column: Column) -> str:
    """Cells with the other mark then count as words, so a run stops and shows them."""
    sample = column.values[:_SAMPLE]
    return min(".,", key=lambda mark: int(np.isnan(numerals.parse_numbers(sample, mark)).sum()))


def _unclear_values(column: Column) -> "np.ndarray":
    return np.array([bool(numerals.decimal_marks([text])[1]) for text in column.texts()])
