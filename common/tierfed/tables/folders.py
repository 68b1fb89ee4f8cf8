"""A federation folder holds one table per client: FOLDER/<edge>/<client>.csv."""

import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from tierfed import limits
from tierfed.errors import DataError

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".ods")
# A file with one of these may equally be a note to the reader.
_LOOSE_SUFFIXES = (".txt", ".data", ".dat")
_LAYOUT = "a federation folder holds FOLDER/<edge>/<client>.csv; `tierfed split` makes one"


def find_tables(folder: Path, *, any_file: bool = False) -> dict[str, dict[str, Path]]:
    """Each edge's clients and their files, sorted by name.

    `any_file` is for models that read their own data: in a federation without a single table,
    each file or folder in an edge's folder is a client.
    """
    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise DataError(f"{folder} {problem}; {_LAYOUT}")
    edges = _edges(folder, _is_table) or (_edges(folder, _is_no_note) if any_file else {})
    if not edges:
        raise DataError(f"{folder} has no edge folder with a table in it; {_LAYOUT}")
    return edges


def _edges(folder: Path, is_data: Callable[[Path], bool]) -> dict[str, dict[str, Path]]:
    edges = {}
    for path in _visible(folder):
        if path.is_dir() and (clients := _clients(path, is_data)):
            edges[_node_name(path.name, path)] = clients
    return dict(sorted(edges.items()))


def _clients(edge: Path, is_data: Callable[[Path], bool]) -> dict[str, Path]:
    clients: dict[str, Path] = {}
    for path in filter(is_data, _visible(edge)):
        name = _node_name(path.name if path.is_dir() else _uncompressed(path).stem, path)
        if name in clients:
            raise DataError(
                f"{edge} has two tables for client {name!r}: {clients[name].name} and "
                f"{path.name}; move one away"
            )
        clients[name] = path
    return dict(sorted(clients.items()))


def _is_table(path: Path) -> bool:
    loose = _suffix(path) in _LOOSE_SUFFIXES and _is_no_note(path)
    return not path.is_dir() and (loose or _suffix(path) in TABLE_SUFFIXES)


def _is_no_note(path: Path) -> bool:
    return not re.match(r"read.?me|licen[cs]e|notes?\b|changelog", path.name, re.IGNORECASE)


def _visible(folder: Path) -> list[Path]:
    """Without hidden files, the lock files of spreadsheets, and what archivers leave behind."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise DataError(f"cannot list {folder}: {error.strerror}") from None
    return [path for path in paths if not path.name.startswith((".", "~", "__"))]


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _suffix(path: Path) -> str:
    return _uncompressed(path).suffix.lower()


def _node_name(name: str, path: Path) -> str:
    name = unicodedata.normalize("NFC", name)  # macOS stores accents as separate characters.
    if not re.fullmatch(limits.NODE_NAME_PATTERN, name):
        raise DataError(
            f"{str(path)!r} cannot name a node; rename it to at most 63 letters, digits, spaces "
            "and _.()&+,'@=-, starting with a letter or digit"
        )
    return name
