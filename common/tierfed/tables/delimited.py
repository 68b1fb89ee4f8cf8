"""CSV and its relatives, in whatever encoding and with whatever delimiter they were saved."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, cast

from tierfed.errors import DataError
from tierfed.tables.codepages import guess_code_page
from tierfed.tables.grid import table_from_lines
from tierfed.tables.layout import HEAD_LINES, Line
from tierfed.tables.options import ReadOptions
from tierfed.tables.table import Table

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
# UTF-32's mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_MAX_LINE = 2**22


def read_delimited(path: Path, options: ReadOptions) -> tuple[Table, str]:
    """The table, and its delimiter."""
    with _open(path) as file:
        encoding = _marked_encoding(file.read(4096), options.encoding) or options.encoding
    try:
        try:
            return _read(path, encoding or "utf-8", options)
        except UnicodeError:
            if encoding:
                raise
        with _open(path) as file:
            lines = iter(lambda: file.readline(2**14), b"")
            sample = dict(
                islice((pair for pair in enumerate(lines, 1) if not pair[1].isascii()), 500)
            )
        encoding = guess_code_page(sample)
        table, delimiter = _read(path, encoding, options)
    except UnicodeError:
        raise DataError(
            "the file is not valid text in its encoding; save it as UTF-8, or give the encoding",
            local_detail=f"it was read as {encoding}",
        ) from None
    table.guessed_encoding = encoding
    table.notes.append(f"{encoding} is a guess; if letters look wrong, give the encoding")
    return table, delimiter


def _open(path: Path) -> BinaryIO:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path)) if compressed else path.open("rb")


def _marked_encoding(start: bytes, given: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given or start.rstrip(b"\0").count(0) <= len(start) / 100:
        return None
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    raise DataError("the file is not a table; save it as CSV, TSV, Parquet or xlsx")


def _read(path: Path, encoding: str, options: ReadOptions) -> tuple[Table, str]:
    delimiter = options.delimiter
    with io.TextIOWrapper(_open(path), encoding, newline=None) as file:
        lines = _bounded_lines(file)
        head = list(islice(lines, HEAD_LINES))
        if head and (declared := re.fullmatch(r'"?sep=(.)"?\W*', head[0], re.IGNORECASE)):
            delimiter, head[0] = delimiter or declared[1], "\n"
        delimiter = delimiter or _detect_delimiter(head)
        table = table_from_lines(_rows(chain(head, lines), delimiter), "line", options)
    separated = _DELIMITERS.get(delimiter, repr(delimiter))
    table.notes.insert(0, f"{encoding.removesuffix('-sig')} text, separated by {separated}")
    return table, delimiter


def _bounded_lines(file: io.TextIOWrapper) -> Iterator[str]:
    while line := file.readline(_MAX_LINE):
        if line[-1] != "\n":
            if len(line) == _MAX_LINE:
                raise DataError("a line is longer than 4 MiB; save the table with a row a line")
            line = line.rstrip("\x1a\0")  # Old programs mark or pad the end of a file.
        yield line


def _detect_delimiter(head: list[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""

    def regularity(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(csv.reader(head, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0, 0
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        return max(((lines, cells) for cells, lines in lengths.items()), default=(0, 0))

    scores = {delimiter: regularity(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best][0] else ","


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Line]:
    # The closing line comes back as a row of its own unless an open quote swallows it.
    end = "\0end"
    reader = csv.reader(chain(lines, [end]), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(end):
                if cells == [end]:
                    return
                break
            if reader.line_num > number and _swallows_rows(cells, delimiter):
                break
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        pass
    raise DataError(
        "a quotation mark opens a cell and is not closed, or a cell is longer than 128 KiB; "
        "correct the row",
        local_detail=f"the row begins on line {number}",
    )


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really the rows between two stray quotation marks."""
    return len(cells) > 2 and any(
        all(line.count(delimiter) == len(cells) - 1 for line in inner)
        for cell in cells
        if (inner := cell.split("\n")[1:-1])
    )
