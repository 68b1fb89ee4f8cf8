"""Tables from sources that know their types: Parquet, workbooks, and pandas or Polars frames."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from tierfed.errors import DataError
from tierfed.tables.grid import named_columns, table_from_lines
from tierfed.tables.layout import Line
from tierfed.tables.options import ReadOptions
from tierfed.tables.spelling import PLAIN_NUMBER, name_key, spell_number, tidy
from tierfed.tables.table import TEXT, Column, Table, compact, require_few_columns
from tierfed.tasks import Array


def convert_frame(frame: Any) -> Table:
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        return _table(map(_from_polars, frame), frame.width)
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        return _table((_from_pandas(*named) for named in frame.items()), len(frame.columns))
    raise DataError(f"expected a pandas or Polars DataFrame, not {type(frame).__name__}")


def read_parquet(path: Path) -> Table:
    try:
        scan = pl.scan_parquet(path, glob=False)
        names = scan.collect_schema().names()
        # A column at a time, so that the file is never in memory whole.
        columns = (_from_polars(scan.select(pl.nth(i)).collect()[:, 0]) for i in range(len(names)))
        table = _table(columns, len(names))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise DataError(
            "the Parquet file is damaged; export it again", local_detail=str(error)
        ) from None
    table.notes.insert(0, "Parquet")
    return table


def read_workbook(path: Path, options: ReadOptions) -> Table:
    import fastexcel

    try:
        # From bytes, the format is told by content rather than by the file's extension.
        book = fastexcel.read_excel(path.read_bytes())
        name = _choose_sheet(book, options.sheet)
        views = [_load_sheet(book, name, dtype) for dtype in ("string", "float", "boolean")]
    except (fastexcel.FastExcelError, pl.exceptions.PolarsError) as error:
        raise DataError(
            "the file is not a readable workbook; remove any password, or save it as CSV",
            local_detail=str(error),
        ) from None
    table = table_from_lines(_sheet_lines(views, options.decimal or "."), "row", options)
    table.notes.insert(0, f"sheet {name!r} of a workbook")
    return table


def _load_sheet(book: Any, name: str, dtype: str) -> pl.DataFrame:
    frame: pl.DataFrame = book.load_sheet(
        name, header_row=None, skip_rows=0, dtypes=dtype
    ).to_polars()
    return frame


def _choose_sheet(book: Any, wanted: str | None) -> str:
    names: list[str] = book.sheet_names
    if wanted is not None:
        matching = [name for name in names if name_key(name) == name_key(wanted)]
        if not matching:
            raise DataError(
                "the workbook has no sheet of the given name", local_detail=f"it has {names}"
            )
        return matching[0]
    if len(names) == 1:
        return names[0]
    sheets = [book.load_sheet(name, header_row=None, dtypes="string") for name in names]
    tables = [s.name for s in sheets if s.visible == "visible" and s.width > 1 and s.height > 1]
    if len(tables) > 1:
        raise DataError(
            "the workbook has several sheets with a table; give the sheet, or keep only one",
            local_detail=f"it has {tables}",
        )
    return str(tables[0]) if tables else names[0]


def _sheet_lines(views: list[pl.DataFrame], decimal: str) -> Iterator[Line]:
    for row, cells in enumerate(zip(*(view.iter_rows() for view in views), strict=True), 1):
        yield row, [_sheet_cell(cell, decimal) for cell in zip(*cells, strict=True)]


def _sheet_cell(views: tuple[str | None, float | None, bool | None], decimal: str) -> str:
    """As text a number is rounded, and as a float text is parsed; but text is never a boolean."""
    text, number, truth = views
    if not text or number is None or truth is None or not PLAIN_NUMBER.fullmatch(text):
        return text or ""
    text = spell_number(number)
    # 1.2340 cannot be taken for a number with a thousands separator.
    return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)


def _table(columns: Iterable[Column], width: int) -> Table:
    require_few_columns(width)
    notes: list[str] = []
    content = named_columns(list(columns), notes)
    if not content or not len(content[0].codes):
        raise DataError("the table is empty; it needs named columns and at least one row")
    return Table(content, np.arange(1, len(content[0].codes) + 1, dtype=np.int32), notes, "row")


def _from_polars(series: pl.Series) -> Column:
    name, dtype = tidy(series.name), series.dtype
    if dtype == pl.Float32:
        return _from_numbers(name, series.to_numpy())
    if dtype.is_float() or dtype.is_decimal():
        return _from_numbers(name, series.cast(pl.Float64).to_numpy())
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Duration):
        return _unusable(name, len(series))
    if dtype.is_integer() and not (series.cast(pl.Float64).abs() > 2.0**53).any():
        return _from_numbers(name, series.cast(pl.Float64).to_numpy())
    texts = series.cast(pl.String).fill_null("").str.strip_chars()
    values = texts.unique().sort()
    codes = texts.rank("dense").to_numpy() - 1
    column = Column(name, np.array(values.to_list(), TEXT), compact(codes, len(values)))
    column.typed_as_category = dtype in (pl.Categorical, pl.Enum)
    return column


def _from_pandas(label: object, series: Any) -> Column:
    name = tidy(str(label))
    if series.dtype.kind in "iuf":
        single = series.dtype.name.lower() == "float32"
        numbers = series.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
        if series.dtype.kind == "f" or not (np.abs(numbers) > 2.0**53).any():
            return _from_numbers(name, numbers)
    if series.dtype.kind == "m":  # Durations.
        return _unusable(name, len(series))
    try:
        codes, values = series.factorize()
    except TypeError:
        return _unusable(name, len(series))
    texts = ["", *(str(value).encode(errors="replace").decode().strip() for value in values)]
    column = Column(name, np.array(texts, TEXT), compact(codes + 1, len(texts)))
    column.typed_as_category = series.dtype.name == "category"
    return column


def _unusable(name: str, rows: int) -> Column:
    problem = DataError(f"column {name!r} holds neither numbers nor text; convert or exclude it")
    return Column(name, np.array([""], TEXT), np.zeros(rows, np.uint8), problem=problem)


def _from_numbers(name: str, numbers: Array) -> Column:
    values, codes = np.unique(numbers, return_inverse=True)
    return Column(name, values, compact(codes, len(values)))
