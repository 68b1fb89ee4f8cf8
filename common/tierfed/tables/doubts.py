"""Warnings about a column that can be used, but perhaps not as its owners meant it."""

import re
from collections.abc import Iterator, Sequence

from tierfed.tables.census import Census
from tierfed.tables.spelling import level_key

_ID_NAME = re.compile(r"(.*[ _.-])?(id|no\.?|nr\.?|number|index|key|mrn)|.*(?-i:[a-z]I[dD])", re.I)


def doubts_about_number(name: str, census: Census) -> Iterator[str]:
    if census.words:
        yield f"in column {name!r}, true and false count as 1 and 0"
    if not census.with_repeats and _ID_NAME.fullmatch(name):
        yield f"column {name!r} looks like an identifier; exclude it"
    elif census.codes:
        yield f"column {name!r} is read as numbers; if they are codes, list it in categorical"


def doubts_about_levels(name: str, census: Census, levels: Sequence[str]) -> Iterator[str]:
    if census.with_respelt_numbers:
        yield (
            f"in column {name!r}, spellings of one number, like 1, 01 and 1.0, are one level; "
            "if they are different codes, put a letter before each"
        )
    keys = {level_key(level): level for level in levels}
    words = {key[0]: level for key, level in keys.items() if len(key) > 1 and key.isalpha()}
    pairs = [f"{keys[first]!r} and {word!r}" for first, word in words.items() if first in keys]
    # Clients that use both spellings mean different things by them.
    if len(pairs) > 1 and census.distinct <= census.with_values * (len(levels) - len(pairs)):
        yield (
            f"in column {name!r}, {pairs[0]} count as different, as do {pairs[1]}; "
            "if they mean the same, spell them alike at every client"
        )
