"""A client's side of agreeing an encoding: every answer is a function of the task and the table."""

import hashlib
from collections.abc import Collection, Iterator
from itertools import compress
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from tierfed import limits
from tierfed.errors import DataError, PolicyError, ProtocolError
from tierfed.masking.union import fill_union
from tierfed.spec import Spec
from tierfed.tables.agreement import Outcome
from tierfed.tables.census import Census, own_objection, sketch
from tierfed.tables.counting import count_spellings, take_census
from tierfed.tables.design import Rows
from tierfed.tables.encoder import (
    build_design,
    encode_features,
    labels_of,
    numbers_of,
    require_column,
    require_right_code_page,
)
from tierfed.tables.encoding import Encoding
from tierfed.tables.spelling import class_key, name_key
from tierfed.tables.table import Column, Table
from tierfed.tasks import Array, Arrays, Task

__all__ = ["LocalTable", "encode_features"]

_Names = Annotated[list[str], Field(max_length=limits.MAX_COLUMNS + 1, default_factory=list)]
_FIX_NUMBER = "correct or empty the cell, or list the column under categorical or exclude"


class _Question(BaseModel):
    """The values of a task; each kind uses a few."""

    outcome: Outcome
    columns: _Names
    rare: _Names
    numbers: _Names
    booleans: _Names
    recoded: _Names
    mixed: _Names
    classes: list[str] = Field(default_factory=list)
    # A finer sketch would start to tell values apart.
    buckets: int = Field(default=1, ge=1, le=1024)
    centres: list[float] = Field(default_factory=list)
    units: list[Annotated[float, Field(gt=0)]] = Field(default_factory=list)
    encoding: Encoding | None = None

    @property
    def has_classes(self) -> bool:
        return self.outcome in ("binary", "classes")


class LocalTable:
    """One client's table in one run. `forbidden` names columns that its owner never lets out."""

    def __init__(
        self, table: Table, spec: Spec, node: str, forbidden: Collection[str] = ()
    ) -> None:
        self._table = table
        self._spec = spec
        self._node = node
        self._forbidden = set(map(name_key, forbidden))
        self._withheld = self._forbidden | set(map(name_key, spec.exclude))
        self._wanted = None if spec.features is None else set(map(name_key, spec.features))
        self._splits: dict[bool, tuple[Array, Array, Array]] = {}
        self._censuses: dict[tuple[str, bool], Census] = {}

    def answer(self, task: Task) -> Arrays:
        try:
            question = _Question.model_validate(task.values)
        except ValidationError:
            raise ProtocolError(f"the task {task.kind[:50]!r} is malformed") from None
        match task.kind:
            case "table.columns":
                return self._column_names(task, question)
            case "table.census":
                return self._census(question)
            case "table.sketch":
                return self._sketch(question)
            case "table.levels":
                return self._levels(task, question)
            case "table.sums":
                return self._sums(question)
            case "table.squares" if (
                len(question.centres) == len(question.units) == len(question.numbers) + 1
            ):
                return self._squares(question)
            case "table.check" if question.encoding:
                return self._check(question.encoding)
        raise ProtocolError(f"the task {task.kind[:50]!r} is unknown or malformed")

    def encode(self, encoding: Encoding) -> tuple[Rows, Rows]:
        """The rows to train on, and those held out."""
        for name in encoding.features:
            self._column(name)
        _, *parts = self._split(bool(encoding.classes))
        train, test = (
            Rows(build_design(self._table, encoding, rows), self._labels(encoding.classes, rows))
            for rows in parts
        )
        return train, test

    def _may_use(self, name: str) -> bool:
        key = name_key(name)
        return key not in self._withheld and (self._wanted is None or key in self._wanted)

    def _is_label(self, name: str) -> bool:
        return name_key(name) == name_key(self._spec.label)

    def _column(self, name: str) -> Column:
        """Every column is reached through here, so that the owner's policy always holds."""
        if name_key(name) in self._forbidden:
            raise PolicyError(f"its owner forbids the use of column {name!r}; leave it out")
        if not (self._may_use(name) or self._is_label(name)):
            raise PolicyError(f"column {name!r} is not part of this run's spec")
        remedy = "add it there, or leave it out of the run with exclude or features"
        if self._is_label(name):
            remedy = "check the label's name, and that the table begins with its column names"
        known = (other for other in self._table.columns if name_key(other) not in self._withheld)
        return require_column(self._table, name, remedy, known)

    def _labels(self, classes: list[str], rows: Array) -> Array:
        return labels_of(self._table, self._column(self._spec.label), classes, rows)

    def _split(self, has_classes: bool) -> tuple[Array, Array, Array]:
        """The rows that have a label; those of them to train on; those held out."""
        if has_classes not in self._splits:
            label = self._column(self._spec.label)
            rows = np.flatnonzero(label.is_present(none_counts=has_classes)[label.codes])
            if not len(rows):
                raise DataError(f"the label {label.name!r} is empty in every row; fill it in")
            self._splits[has_classes] = rows, *self._hold_out(rows)
        return self._splits[has_classes]

    def _hold_out(self, rows: Array) -> tuple[Array, Array]:
        if not self._spec.test_fraction:
            return rows, rows[:0]
        node = int.from_bytes(hashlib.sha256(self._node.encode()).digest()[:8])
        rng = np.random.default_rng([self._spec.seed, node])
        # Rounded at random, so that many tiny clients still hold out the right share in all.
        count = min(len(rows) - 1, int(self._spec.test_fraction * len(rows) + rng.random()))
        held = rng.permutation(len(rows)) < count
        return rows[~held], rows[held]

    def _census_of(self, name: str, question: _Question) -> Census:
        key = name, question.has_classes
        if key not in self._censuses:
            self._censuses[key] = take_census(self._column(name), self._split(key[1])[0])
        return self._censuses[key]

    def _column_names(self, task: Task, question: _Question) -> Arrays:
        spec, table = self._spec, self._table
        # The label comes first: in a table without a header, the names would be cells.
        rows = len(self._split(question.has_classes)[0])
        for name in spec.features or []:
            if name_key(name) not in map(name_key, spec.exclude):
                self._column(name)
        names = [name for name in table.columns if self._may_use(name) and not self._is_label(name)]
        if len(names) > limits.MAX_COLUMNS:
            raise DataError(f"the table has over {limits.MAX_COLUMNS:,} columns; list features")
        if long := [name for name in names if len(name) > limits.MAX_NAME_LENGTH]:
            raise DataError(
                f"a column's name is longer than {limits.MAX_NAME_LENGTH} characters; shorten it, "
                "or list features",
                local_detail=f"it begins {long[0][:60]!r}",
            )
        listed = [
            name_key(name) in self._forbidden or name in table
            for name in (*spec.exclude, *spec.categorical)
        ]
        reply = fill_union(task, dict.fromkeys(names, rows))
        return reply | {"listed": np.array([rows, *listed], np.int64)}

    def _census(self, question: _Question) -> Arrays:
        for name in question.rare:
            if name in self._table and self._may_use(name):
                raise DataError(
                    f"the table has a column {name!r} that most of the federation lacks; "
                    "exclude it, or name it as the other clients do"
                )
        if not question.has_classes:
            rows = self._split(False)[0]
            if (self._labels([], rows) < 0).any() and question.outcome == "count":
                label = self._column(self._spec.label)
                raise DataError(
                    f"the label {label.name!r} has a negative number, which is no count; "
                    "correct it, or use model linear",
                    local_detail=self._table.locate(label, label.numbers < 0),
                )
        names = [self._spec.label, *question.columns]
        return {"census": np.array([self._census_of(name, question) for name in names], np.int64)}

    def _sketch(self, question: _Question) -> Arrays:
        rows = self._split(question.has_classes)[0]
        for name in question.recoded:
            if self._census_of(name, question).numbers:
                column = self._column(name)
                raise DataError(
                    f"column {name!r} holds numbers here and words at other clients; write it as "
                    "they do, or list it under categorical to keep both as levels",
                    local_detail=self._table.locate(column, ~np.isnan(column.numbers), rows),
                )
        marks = []
        for name in question.columns:
            column = self._column(name)
            used = (column.counts(rows) > 0) & column.is_present(none_counts=False)
            marks.append(sketch(compress(column.keys, used.tolist()), question.buckets))
        return {"marks": np.array(marks, np.int64)}

    def _levels(self, task: Task, question: _Question) -> Arrays:
        labelled, train, _ = self._split(question.has_classes)
        entries: dict[str, int] = {}
        for place, name in enumerate(question.columns):
            column = self._column(name)
            if reason := own_objection(self._census_of(name, question)):
                raise DataError(f"column {name!r} {reason}, which are never sent; exclude it")
            # A held-out row needs its class, but can do without its level.
            spellings = count_spellings(column, labelled if self._is_label(name) else train)
            if max(map(len, spellings)) > limits.MAX_NAME_LENGTH:
                long = np.array([len(text) > limits.MAX_NAME_LENGTH for text in column.spellings])
                raise DataError(
                    f"column {name!r} has free text of over {limits.MAX_NAME_LENGTH} characters, "
                    "which is never sent; exclude it",
                    local_detail=self._table.locate(column, long),
                )
            entries |= {f"{place}:{spelling}": count for spelling, count in spellings.items()}
            if self._is_label(name):
                entries |= {f"held:{class_key(spelling)}": 1 for spelling in spellings}
        return fill_union(task, entries)

    def _moments(self, question: _Question) -> Iterator[Array]:
        """The numbers present in each numeric column's training rows, then the labels."""
        train = self._split(question.has_classes)[1]
        for name in question.numbers:
            column, boolean = self._column(name), name in question.booleans
            values = numbers_of(self._table, column, train, boolean=boolean, remedy=_FIX_NUMBER)
            yield values[~np.isnan(values)]
        yield self._labels(question.classes, train)

    def _sums(self, question: _Question) -> Arrays:
        for name in question.mixed:
            if units := self._column(name).units:
                raise DataError(
                    f"column {name!r} has per cents or a currency here, and another unit at other "
                    "clients; write it in one unit everywhere",
                    local_detail=f"here it has {sorted(units)}; 12% is read as 0.12",
                )
        sums = [(len(x), x.sum(), np.abs(x).sum()) for x in self._moments(question)]
        return dict(zip(("count", "sum", "magnitude"), np.array(sums).T.copy(), strict=True))

    def _squares(self, question: _Question) -> Arrays:
        columns = zip(self._moments(question), question.centres, question.units, strict=True)
        offsets = ((values - centre) / unit for values, centre, unit in columns)
        sums = [(len(x), x.sum(), (x * x).sum()) for x in offsets]
        return dict(zip(("count", "sum", "squares"), np.array(sums).T.copy(), strict=True))

    def _check(self, encoding: Encoding) -> Arrays:
        labelled, train, test = self._split(bool(encoding.classes))
        self._labels(encoding.classes, labelled)
        for category in encoding.categories:
            require_right_code_page(self._table, self._column(category.name), category.levels)
        counts = [len(train), len(test), self._table.height - len(labelled)]
        for number in encoding.numbers:
            column = self._column(number.name)
            values = numbers_of(
                self._table, column, labelled, boolean=number.boolean, remedy=_FIX_NUMBER
            )
            counts.append(int(np.isnan(values).sum()))
        return {"counts": np.array(counts, np.int64)}
