"""Builds a table from rows of text cells, in batches, so that the text is never held whole."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from tierfed.errors import DataError
from tierfed.tables.layout import Layout, Line
from tierfed.tables.options import ReadOptions
from tierfed.tables.spelling import tidy
from tierfed.tables.table import TEXT, Column, Table, compact, require_few_columns
from tierfed.tasks import Array

_BATCH_CELLS = 30_000
_MAX_REMEMBERED = 20_000


class _ColumnBuilder:
    def __init__(self) -> None:
        self._known: dict[str, int] = {}
        self._values: list[Array] = []
        self._stored = 0
        self._codes: list[Array] = []

    def add(self, cells: Sequence[str]) -> None:
        known = self._known
        for cell in dict.fromkeys(cells):
            if cell not in known:
                known[cell] = self._stored + len(known)
        codes = np.fromiter(map(known.__getitem__, cells), np.int32, len(cells))
        self._codes.append(compact(codes, self._stored + len(known)))
        # Measurements rarely repeat, and a dictionary of them all would dwarf the table.
        if len(known) > _MAX_REMEMBERED:
            self._store()

    def finish(self, name: str) -> Column:
        self._store()
        values, self._values = np.concatenate(self._values), []
        return Column(name, values, compact(np.concatenate(self._codes), self._stored))

    def _store(self) -> None:
        self._values.append(np.array([cell.strip() for cell in self._known], TEXT))
        self._stored += len(self._known)
        self._known = {}


def table_from_lines(lines: Iterable[Line], line_word: str, options: ReadOptions) -> Table:
    """The table in these numbered rows of cells."""
    layout = Layout(lines, line_word)
    header = layout.header
    rows = layout.rows_and_gaps() if options.keep_empty_rows else layout.rows()
    require_few_columns(len(header))
    builders = [_ColumnBuilder() for _ in header]
    numbers = []
    while batch := list(islice(rows, max(64, _BATCH_CELLS // len(header)))):
        numbers.append(np.array([number for number, _ in batch], np.int32))
        columns = zip(*(cells for _, cells in batch), strict=True)
        for builder, cells in zip(builders, columns, strict=True):
            builder.add(cells)
    if not numbers:
        raise DataError("the table is empty: it has column names but no rows")
    content = [builder.finish(tidy(name)) for builder, name in zip(builders, header, strict=True)]
    content = named_columns(content, layout.notes)
    return Table(content, np.concatenate(numbers), layout.notes, line_word, skipped=layout.skipped)


def named_columns(columns: list[Column], notes: list[str]) -> list[Column]:
    """Without the unnamed columns: margins, and the row index that pandas and R write."""
    kept = []
    for place, column in enumerate(columns, 1):
        if column.name and not re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", column.name):
            kept.append(column)
        elif any(column.texts()):
            notes.append(f"column {place} has no name and is ignored")
    return kept
