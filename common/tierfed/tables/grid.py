"""Finds the table in rows of text cells, past titles, blank rows, repeated headers and totals."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from tierfed.errors import DataError
from tierfed.tables.spelling import PLAIN_NUMBER, name_key, tidy
from tierfed.tables.table import TEXT, Column, Table, compact, require_few_columns
from tierfed.tasks import Array

Line: TypeAlias = tuple[int, Sequence[str]]

HEAD_LINES = 100
_BATCH_CELLS = 30_000
_MAX_REMEMBERED = 20_000
_MAX_FOOTER_LINES = 10
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totale?|totaal)\s*:?")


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


def table_from_lines(lines: Iterable[Line], line_word: str = "line") -> Table:
    """The table in these numbered rows of cells."""
    filled = (line for line in lines if any(map(str.strip, line[1])))
    head = list(islice(filled, HEAD_LINES))
    if not head:
        raise DataError("the table is empty; it needs a row of column names, then its rows")
    start = find_header([cells for _, cells in head])
    header = head[start][1]
    require_few_columns(len(header))
    if _lacks_header(header):
        raise DataError(
            "the table seems to begin with a row of data; add a first line of column names",
            local_detail=f"{line_word} {head[start][0]} is {list(header[:8])}",
        )
    notes = [f"column names are on {line_word} {head[start][0]}"] if start else []
    rows = _body(chain(head[start + 1 :], filled), header, notes, line_word)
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
    return Table(named_columns(content, notes), np.concatenate(numbers), notes, line_word)


def named_columns(columns: list[Column], notes: list[str]) -> list[Column]:
    """Without the unnamed columns: margins, and the row index that pandas and R write."""
    kept = []
    for place, column in enumerate(columns, 1):
        if column.name and not re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", column.name):
            kept.append(column)
        elif any(column.texts()):
            notes.append(f"column {place} has no name and is ignored")
    return kept


def find_header(head: Sequence[Sequence[str]]) -> int:
    """The first row that is about as full as the table; titles and notes above it are not."""
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in head]
    usual_length = Counter(map(len, reversed(head))).most_common(1)[0][0]
    typical = sorted(filled)[len(filled) // 2]
    for place, cells in enumerate(head):
        if cells[0].lstrip().startswith("#") and len(cells) != usual_length:
            continue
        # One name may be absent, over a row index; but a lone cell is a title.
        if filled[place] >= max(typical - 1, min(2, max(filled))) and not _heads_a_header(
            head, filled, place
        ):
            return place
    return 0


def _heads_a_header(head: Sequence[Sequence[str]], filled: list[int], place: int) -> bool:
    """Whether a fuller row of names follows, as after 'Exported:, Monday'."""
    if place + 2 >= len(head) or filled[place + 1] <= filled[place]:
        return False
    return not _has_number(head[place + 1]) and _has_number(head[place + 2])


def _lacks_header(names: Sequence[str]) -> bool:
    """Whether many names are numbers, and not in order as years or wavelengths would be."""
    values = [float(name.replace(",", ".")) for name in names if _has_number([name])]
    in_order = sorted(set(values)) in (values, values[::-1])
    return 3 * len(values) > len(names) and not in_order


def _has_number(cells: Sequence[str]) -> bool:
    return any(PLAIN_NUMBER.fullmatch(cell.strip().replace(",", ".")) for cell in cells)


def _body(
    lines: Iterator[Line], header: Sequence[str], notes: list[str], line_word: str
) -> Iterator[Line]:
    """The rows of data, each as long as the header."""
    width, first_name = len(header), header[0]
    named = max(place for place, name in enumerate(header, 1) if name.strip())
    # Lines that are a footer if no row follows them.
    held: list[Line] = []

    def fitted(line: Line) -> Line:
        number, cells = line
        if len(cells) < named or any(map(str.strip, cells[width:])):
            raise DataError(
                f"a row has {'fewer' if len(cells) < named else 'more'} cells than there are "
                "column names; complete or remove it, and put quotes round cells that hold the "
                "delimiter",
                local_detail=f"{line_word} {number} has {len(cells)} cells, not {named}",
            )
        return number, [*cells[:width], *[""] * (width - len(cells))]

    for line in lines:
        cells = line[1]
        first = cells[0]
        if first.lstrip("\ufeff") == first_name and list(cells[1:]) == list(header[1:]):
            notes.append(f"{line_word} {line[0]} repeats the column names and is skipped")
        elif len(cells) != width and first.startswith("#"):
            continue
        elif _may_be_footer(cells, named) and len(held) < _MAX_FOOTER_LINES:
            held.append(line)
        else:
            if held:
                yield from map(fitted, held)
                held.clear()
            yield line if len(cells) == width else fitted(line)
    if held:
        notes.append(f"{line_word} {held[0][0]} and any below are a total or a note, and skipped")


def _may_be_footer(cells: Sequence[str], width: int) -> bool:
    first = cells[0]
    if first[:1] in "TtSsGg" and _TOTAL.fullmatch(name_key(first)):
        return True
    if width < 2 or (len(cells) > 1 and any(cells[1:])):
        return False
    # Alone on its line: a remark, unless it could be the first cell of an otherwise empty row.
    return not _has_number(cells) and (len(cells) == 1 or " " in first.strip())
