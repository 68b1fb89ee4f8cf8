"""How a table would be read, for its owner's eyes: findings hold cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tierfed.errors import DataError, SpecError
from tierfed.tables.census import objection, own_objection
from tierfed.tables.counting import count_spellings, take_census
from tierfed.tables.doubts import doubts_about_levels, doubts_about_number
from tierfed.tables.encoder import numbers_of, require_column
from tierfed.tables.levels import merge_levels
from tierfed.tables.spelling import MISSING, class_key, level_key, name_key
from tierfed.tables.table import Table

_SHOWN_LEVELS = 6


@dataclass(frozen=True)
class Finding:
    """A `problem` would stop any run that uses the column; a `doubt` may be harmless."""

    name: str
    kind: str
    missing: int = 0
    values: str = ""
    problem: str = ""
    doubt: str = ""


def inspect_table(
    table: Table, label: str | None, exclude: Sequence[str], categorical: Sequence[str]
) -> list[Finding]:
    """A finding for each column. An entry of the two lists may hold names with commas between."""
    labels = _keys(table, [label] if label else [])
    excluded, declared = _keys(table, exclude), _keys(table, categorical)
    if labels & excluded:
        raise SpecError(f"exclude: {label!r} is the label; take it off this list")
    findings = []
    for name in table.columns:
        key = name_key(name)
        if key in excluded:
            findings.append(Finding(name, "excluded"))
            continue
        try:
            findings.append(_inspect(table, name, key in labels, key in declared))
        except DataError as error:
            problem = f"{error} ({error.local_detail})" if error.local_detail else str(error)
            findings.append(Finding(name, "unusable", problem=problem))
    return findings


def _keys(table: Table, entries: Sequence[str]) -> set[str]:
    names = [
        name for entry in entries for name in ([entry] if entry in table else entry.split(","))
    ]
    names = [name for name in names if name.strip()]
    for name in names:
        if name not in table:
            require_column(table, name, "check the name")
    return set(map(name_key, names))


def _inspect(table: Table, name: str, is_label: bool, categorical: bool) -> Finding:
    column, rows = table.column(name), np.arange(table.height)
    census = take_census(column, rows)
    if not census.values:
        problem = f"the label {name!r} is empty in every row; fill it in" if is_label else ""
        return Finding(name, "empty", table.height, problem=problem)
    if census.is_numeric and not categorical and not (is_label and census.distinct <= 2):
        values = numbers_of(table, column, rows, boolean=census.is_boolean)
        present = values[~np.isnan(values)]
        summary = f"{present.min():.10g} to {present.max():.10g}, mean {present.mean():.6g}"
        doubt = "" if is_label else ". ".join(doubts_about_number(name, census))
        return Finding(name, "number", len(values) - len(present), summary, doubt=doubt)
    if reason := own_objection(census):
        problem = f"column {name!r} {reason}, which are never sent; exclude it"
        return Finding(name, "unusable", census.missing, problem=problem)
    spellings = count_spellings(column, rows)
    spellings.pop(MISSING, None)
    levels = merge_levels(spellings, class_key if is_label else level_key)
    shown = ", ".join(level[:40] for level in levels[:_SHOWN_LEVELS])
    summary = f"{len(levels):,}: {shown}{', …' * (len(levels) > _SHOWN_LEVELS)}"
    doubt = ". ".join(doubts_about_levels(name, census, levels))
    if reason := objection(census, census.distinct):
        doubt = f"column {name!r} {reason}; unless other clients share them, exclude it"
    return Finding(
        name, "classes" if is_label else "category", census.missing, summary, doubt=doubt
    )
