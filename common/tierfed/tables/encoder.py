"""Applies an encoding to a table's rows."""

import difflib
from collections.abc import Iterable, Sequence

import numpy as np

from tierfed.errors import DataError
from tierfed.tables.codepages import other_readings
from tierfed.tables.design import Design
from tierfed.tables.encoding import CategoricalColumn, Encoding
from tierfed.tables.levels import level_places
from tierfed.tables.spelling import TRUTH, class_key, level_key, name_key
from tierfed.tables.table import Column, Table
from tierfed.tasks import Array

# Sums of such numbers over all clients still fit the widest ring.
_MAX_MAGNITUDE = 1e55
_FAR_DEVIATIONS = 20


def encode_features(table: Table, encoding: Encoding) -> tuple[Design, list[str]]:
    """One design row for each row of the table, and notes on cells that the model never saw."""
    design = build_design(table, encoding, np.arange(table.height))
    notes = list(table.skipped)
    for number in encoding.numbers:
        column = table.column(number.name)
        values = numbers_of(table, column, None, boolean=number.boolean)
        if gaps := int(np.isnan(values).sum()):
            notes.append(f"column {number.name!r}: {gaps:,} missing, given the training mean")
        far = np.abs(values - number.mean) > _FAR_DEVIATIONS * number.deviation
        if number.deviation and 2 * far.sum() > len(values) - gaps:
            notes.append(f"column {number.name!r}: far from the training values; check its unit")
    for category in encoding.categories:
        column = table.column(category.name)
        require_right_code_page(table, column, category.levels)
        if unseen := int((_places(column, category)[column.codes] < 0).sum()):
            outcome = f"treated as {category.reference!r}" if category.reference else "no effect"
            notes.append(
                f"column {category.name!r}: {unseen:,} with a level not seen in training, {outcome}"
            )
    return design, notes


def build_design(table: Table, encoding: Encoding, rows: Array) -> Design:
    dense = np.ones((len(rows), encoding.dense_width))
    for place, number in enumerate(encoding.numbers, encoding.intercept):
        values = numbers_of(table, require_column(table, number.name), rows, boolean=number.boolean)
        values[np.isnan(values)] = number.mean
        dense[:, place] = (values - number.shift) / number.scale
    ones = np.empty((len(rows), len(encoding.categories)), np.int32)
    start = encoding.dense_width
    for place, category in enumerate(encoding.categories):
        column = require_column(table, category.name)
        coded = np.array([level != category.reference for level in category.levels] + [False])
        targets = np.where(coded, start + np.cumsum(coded) - 1, -1)
        ones[:, place] = targets[_places(column, category)][column.codes[rows]]
        start += int(coded.sum())
    return Design(dense, ones, start)


def require_column(
    table: Table, name: str, remedy: str = "add it", known: Iterable[str] | None = None
) -> Column:
    """`known` has the names that an error may suggest; by default, all."""
    if name in table:
        return table.column(name)
    names = {name_key(other): other for other in (table.columns if known is None else known)}
    nearest = difflib.get_close_matches(name_key(name), names, n=1, cutoff=0.75)
    # Without a header these are cells, so they stay here.
    raise DataError(
        f"the table has no column {name!r}; "
        + (f"did you mean {names[nearest[0]]!r}? If not, {remedy}" if nearest else remedy),
        local_detail=f"its columns are {', '.join(map(repr, table.columns[:50]))}",
    )


def numbers_of(
    table: Table,
    column: Column,
    rows: Array | None,
    *,
    boolean: bool = False,
    remedy: str = "correct or empty the cell",
) -> Array:
    """The rows' numbers, NaN where missing. Refuses whatever else the rows hold."""
    numbers, words = column.numbers, column.is_word
    codes = column.codes if rows is None else column.codes[rows]
    if boolean and words.any():
        numbers = numbers.copy()
        numbers[words] = [float(TRUTH.get(level_key(text), "nan")) for text in column.texts(words)]
        words = words & np.isnan(numbers)
    if words.any() and words[codes].any():
        raise DataError(
            f"column {column.name!r} should hold numbers, but has a cell that is not a finite "
            f"number; {remedy}",
            local_detail=table.locate(column, words, rows),
        )
    huge = np.abs(numbers) > _MAX_MAGNITUDE
    if huge.any() and huge[codes].any():
        raise DataError(
            f"column {column.name!r} has a number beyond ±{_MAX_MAGNITUDE:g}; correct the cell, "
            "or rescale the column",
            local_detail=table.locate(column, huge, rows),
        )
    if len(column.units) > 1:
        raise DataError(
            f"column {column.name!r} mixes currencies, or per cents and numbers; use one unit",
            local_detail=f"it has {sorted(column.units)}",
        )
    values: Array = numbers[codes]
    return values


def labels_of(table: Table, column: Column, classes: Sequence[str], rows: Array) -> Array:
    """The rows' numbers, or their classes' places."""
    if not classes:
        remedy = "correct or empty the cell, or use model logistic or softmax for classes"
        boolean = bool((np.isnan(column.numbers) | np.isin(column.numbers, (0, 1))).all())
        return numbers_of(table, column, rows, boolean=boolean, remedy=remedy)
    places = level_places(classes, class_key)
    known = np.array([places.get(class_key(text), -1) for text in column.spellings], np.float64)
    labels: Array = known[column.codes[rows]]
    if (labels < 0).any():
        raise DataError(
            f"the label {column.name!r} has a value here that is not one of the run's classes; "
            "spell it as the other clients do, or, if it is a class of its own, use model softmax "
            "(linear for a number)",
            local_detail=f"{table.locate(column, known < 0, rows)}; expected {list(classes)}",
        )
    return labels


def require_right_code_page(table: Table, column: Column, levels: Sequence[str]) -> None:
    """Refuses a level that would be another client's, had its bytes been read otherwise."""
    if table.guessed_encoding is None:
        return
    known = set(map(level_key, levels))
    for text, key in zip(column.spellings, column.keys, strict=True):
        readings = () if text.isascii() else other_readings(text, table.guessed_encoding)
        twins = (known & set(map(level_key, readings))).difference(column.keys)
        if twins:
            raise DataError(
                f"the file's encoding had to be guessed, and column {column.name!r} suggests "
                "that the guess is wrong; save it as UTF-8, or give the encoding",
                local_detail=f"as {table.guessed_encoding} it has {key!r}, not {min(twins)!r}",
            )


def _places(column: Column, category: CategoricalColumn) -> Array:
    """Each value's place among the levels, or -1."""
    places = level_places(category.levels)
    return np.array([places.get(key, -1) for key in column.keys], np.intp)
