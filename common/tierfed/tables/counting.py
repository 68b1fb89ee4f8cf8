"""What a client counts in one of its columns."""

from collections import Counter

import numpy as np

from tierfed import limits
from tierfed.tables.census import DATE, IDENTIFIER, PROSE_WORDS, Census
from tierfed.tables.spelling import MISSING, NONE, TRUTH, level_key
from tierfed.tables.table import Column
from tierfed.tasks import Array

# Far past the limit on levels, however many ways each is spelt.
_MAX_EXAMINED = 10 * limits.MAX_LEVELS_PER_COLUMN


def take_census(column: Column, rows: Array) -> Census:
    counts = column.counts(rows)
    is_number = ~np.isnan(column.numbers)
    values = column.numbers[is_number & (counts > 0)]
    distinct_numbers = len(np.unique(values))
    numbers = int(counts[is_number].sum())
    words = int(counts[column.is_word].sum())
    others = np.flatnonzero(~is_number & (counts > 0))
    cells: Counter[str] = Counter()
    examined = others[:_MAX_EXAMINED]
    for text, count in zip(column.texts(examined), counts[examined].tolist(), strict=True):
        cells[level_key(text)] += count
    nones = cells.pop(NONE, 0)
    cells.pop(MISSING, None)
    distinct_words = len(cells) + len(others) - len(examined)
    missing = len(rows) - numbers - words - nones
    return Census(
        numbers=numbers,
        words=words,
        nones=nones,
        missing=missing,
        booleans=int(counts[(column.numbers == 0) | (column.numbers == 1)].sum())
        + sum(count for key, count in cells.items() if key in TRUTH),
        dates=sum(count for key, count in cells.items() if DATE.fullmatch(key)),
        identifiers=sum(count for key, count in cells.items() if IDENTIFIER.fullmatch(key)),
        prose=sum(count for key, count in cells.items() if key.count(" ") + 1 >= PROSE_WORDS),
        distinct_numbers=distinct_numbers,
        distinct_words=distinct_words,
        with_values=bool(numbers + words),
        with_numbers_and_words=bool(numbers and words),
        with_none_and_missing=bool(nones and missing),
        with_too_many_levels=distinct_numbers + distinct_words > limits.MAX_LEVELS_PER_COLUMN,
        with_repeats=distinct_numbers < numbers,
    )


def count_spellings(column: Column, rows: Array) -> Counter[str]:
    """How many of these rows use each spelling of a level."""
    spellings: Counter[str] = Counter()
    counts = column.counts(rows).tolist()
    for spelling, key, count in zip(column.spellings, column.keys, counts, strict=True):
        if count:
            spellings[MISSING if key == MISSING else spelling] += count
    return spellings
