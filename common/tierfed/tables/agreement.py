"""The cloud's side of agreeing one encoding, from sums alone. `local` answers for a client.

The exchanges are: column names, a census of each column, a sketch of how many values the
categories have, their levels, sums, squares, and each client's check of the result.
"""

import difflib
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from tierfed import limits
from tierfed.errors import DataError, SpecError
from tierfed.masking.union import gather_union
from tierfed.runs import DataSummary
from tierfed.spec import Spec
from tierfed.tables.census import Census, estimate_distinct, objection
from tierfed.tables.doubts import doubts_about_levels, doubts_about_number
from tierfed.tables.encoding import CategoricalColumn, Encoding, NumericColumn
from tierfed.tables.levels import choose_classes, merge_levels, merge_spellings, too_many_classes
from tierfed.tables.spelling import MISSING, NONE, level_key, name_key
from tierfed.tasks import Arrays, Children, Precision, Task

Outcome: TypeAlias = Literal["binary", "classes", "number", "count"]

_SKETCH_BUCKETS = (128, 1024)
# Up to this many values of a binary label may be misspellings, worth tracing to their client.
_MAX_LABEL_SPELLINGS = 12


@dataclass(frozen=True)
class Agreement:
    encoding: Encoding
    summary: DataSummary
    warnings: list[str]


async def agree_encoding(spec: Spec, outcome: Outcome, children: Children) -> Agreement:
    """Raises a `TierfedError` that names the column, and the client if one is at fault."""
    return await _Survey(spec, outcome, children).run()


class _Survey:
    def __init__(self, spec: Spec, outcome: Outcome, children: Children) -> None:
        self.spec = spec
        self.outcome = outcome
        self.children = children
        self.has_classes = outcome in ("binary", "classes")
        self.warnings: list[str] = []
        self.census: dict[str, Census] = {}

    async def run(self) -> Agreement:
        spec = self.spec
        columns, rare = await self._column_names()
        sums = await self._ask("census", columns=columns, rare=rare)
        for name, counts in zip([spec.label, *columns], sums["census"].tolist(), strict=True):
            self.census[name] = Census(*counts)
        numeric, categorical, recoded = self._sort(columns)
        classes, categories = await self._levels(categorical, recoded)
        *moments, (label_mean, label_deviation) = await self._moments(numeric, classes)
        if label_deviation == 0:
            self.warnings.append(f"the label {spec.label!r} is the same in every training row")
        encoding = Encoding(
            label=spec.label,
            classes=classes,
            label_mean=label_mean,
            label_deviation=label_deviation,
            intercept=spec.intercept,
            numbers=[self._number(n, *pair) for n, pair in zip(numeric, moments, strict=True)],
            categories=categories,
        )
        if encoding.width == 0:
            raise SpecError("no column is left to learn from; add features or an intercept")
        _require_few_coefficients(encoding.width)
        summary = await self._check(encoding)
        return Agreement(encoding, summary, self.warnings)

    def _task(self, step: str, precision: Precision = "integer", **values: Any) -> Task:
        return Task(f"table.{step}", {"outcome": self.outcome, **values}, precision=precision)

    async def _ask(self, step: str, precision: Precision = "integer", **values: Any) -> Arrays:
        return await self.children.sum(self._task(step, precision, **values))

    async def _column_names(self) -> tuple[list[str], list[str]]:
        """The features, and those that so few clients have that these should answer for them."""
        spec = self.spec
        for field in ("features", "exclude"):
            if name_key(spec.label) in map(name_key, getattr(spec, field) or []):
                raise SpecError(f"{field}: {spec.label!r} is the label; take it off this list")
        expected = 2 * len(spec.features) if spec.features else 32
        rows, sums = await gather_union(self.children, self._task("columns"), expected)
        names = merge_spellings(rows, name_key)
        listed = [(f, name) for f in ("exclude", "categorical") for name in getattr(spec, f)]
        for (field, name), holders in zip(listed, sums["listed"][1:], strict=True):
            if not holders:
                nearest = difflib.get_close_matches(name_key(name), names, n=1)
                advice = f"did you mean {names[nearest[0]]!r}?" if nearest else "check its spelling"
                raise SpecError(f"{field}: no client has a column {name!r}; {advice}")
        if len(names) > limits.MAX_COLUMNS:
            raise SpecError(f"the tables have over {limits.MAX_COLUMNS:,} columns; list features")
        held: defaultdict[str, int] = defaultdict(int)
        for name, count in rows.items():
            held[name_key(name)] += count
        order = dict.fromkeys(map(name_key, spec.features or sorted(names)))
        rare = [key for key in names if 2 * held[key] < sums["listed"][0]]
        common = [names[key] for key in order if key in names and key not in rare]
        return common, [names[key] for key in rare]

    def _sort(self, columns: list[str]) -> tuple[list[str], list[str], list[str]]:
        """Numbers, categories, and the categories that some clients give as numbers instead."""
        numeric, categorical, recoded = [], [], []
        declared = set(map(name_key, self.spec.categorical))
        for name in columns:
            census = self.census[name]
            if not census.values:
                self.warnings.append(f"column {name!r} is empty at every client and is left out")
            elif name_key(name) in declared:
                categorical.append(name)
            elif census.is_numeric:
                numeric.append(name)
                self.warnings += doubts_about_number(name, census)
            else:
                categorical.append(name)
                if census.numbers and not (census.with_numbers_and_words or census.is_boolean):
                    recoded.append(name)
        return numeric, categorical, recoded

    async def _count_values(self, names: list[str], recoded: list[str]) -> dict[str, float]:
        """About how many values each column has, once none is found unfit to be sent."""
        self._refuse_unfit(dict.fromkeys(names))
        distinct: dict[str, float] = {}
        unsure = names
        for buckets in _SKETCH_BUCKETS:
            if unsure:
                sums = await self._ask("sketch", columns=unsure, buckets=buckets, recoded=recoded)
                for name, marks in zip(unsure, sums["marks"], strict=True):
                    distinct[name] = min(estimate_distinct(marks), self.census[name].distinct)
                unsure = [name for name in unsure if distinct[name] > 1.5 * buckets]
        self._refuse_unfit(dict(distinct))
        _require_few_coefficients(int(sum(distinct.values()) / 1.15))
        return distinct

    def _refuse_unfit(self, distinct: dict[str, float | None]) -> None:
        label = self.spec.label
        unfit = {name: objection(self.census[name], count) for name, count in distinct.items()}
        many = (distinct.get(label) or 0) > _MAX_LABEL_SPELLINGS
        if self.outcome == "binary" and (many or unfit.get(label)):
            raise too_many_classes(label, self.census[label].is_numeric)
        if reason := unfit.pop(label, None):
            raise SpecError(f"the label {label!r} {reason}; choose another label, or model linear")
        if reasons := [f"column {name!r} {reason}" for name, reason in unfit.items() if reason]:
            names = ", ".join(repr(name) for name, reason in unfit.items() if reason)
            raise DataError(f"{'; '.join(reasons[:10])}. No level was sent; exclude {names}")

    async def _levels(
        self, columns: list[str], recoded: list[str]
    ) -> tuple[list[str], list[CategoricalColumn]]:
        spec = self.spec
        names = columns + [spec.label] * self.has_classes
        if not names:
            return [], []
        distinct = await self._count_values(names, recoded)
        expected = int(1.2 * sum(distinct.values()) + len(names) + distinct.get(spec.label, 0))
        union, _ = await gather_union(self.children, self._task("levels", columns=names), expected)
        found: defaultdict[str, dict[str, int]] = defaultdict(dict)
        for entry, count in union.items():
            place, _, spelling = entry.partition(":")
            found[place][spelling] = count
        categories = [self._category(name, found[str(i)]) for i, name in enumerate(columns)]
        if not spec.intercept and categories:
            # The first category's levels stand in for the intercept, as in R.
            categories[0] = categories[0].model_copy(update={"reference": None})
        if not self.has_classes:
            return [], categories
        binary, census = self.outcome == "binary", self.census[spec.label]
        spellings = found[str(len(columns))]
        classes = choose_classes(spec, binary, spellings, found["held"], census.with_values)
        if not binary:
            self.warnings += doubts_about_levels(spec.label, census, classes)
        return classes, categories

    def _category(self, name: str, rows: dict[str, int]) -> CategoricalColumn:
        if self.census[name].none_is_missing:
            rows = {text: n for text, n in rows.items() if level_key(text) != NONE} | {MISSING: 1}
            self.warnings.append(f"in column {name!r}, None is taken to mean missing")
        levels = merge_levels(rows)
        if len(levels) > limits.MAX_LEVELS_PER_COLUMN:
            raise DataError(
                f"column {name!r} has more than {limits.MAX_LEVELS_PER_COLUMN:,} levels; "
                "exclude it, or group its values"
            )
        self.warnings += doubts_about_levels(name, self.census[name], levels)
        reference = levels[0] if self.spec.l2 == 0 and levels else None
        return CategoricalColumn(name=name, levels=levels, reference=reference)

    async def _moments(self, numeric: list[str], classes: list[str]) -> list[tuple[float, float]]:
        """The mean and deviation of each numeric column, then of the label.

        The second pass is about the first one's mean and in the column's own magnitude, so neither
        1e12 ± 1 nor 1e-40 loses its deviation. It counts again, in case a client has left.
        """
        booleans = [name for name in numeric if self.census[name].is_boolean]
        context: dict[str, Any] = {"numbers": numeric, "booleans": booleans, "classes": classes}
        measured = numeric + [self.spec.label] * (not classes)
        mixed = [name for name in measured if self.census[name].mixes_units]
        first = await self._ask("sums", "wide", mixed=mixed, **context)
        counts = np.maximum(first["count"], 1)
        centres = first["sum"] / counts
        units = 2.0 ** np.frexp(first["magnitude"] / counts)[1]
        second = await self._ask(
            "squares", "wide", centres=centres.tolist(), units=units.tolist(), **context
        )
        counts = np.maximum(second["count"], 1)
        offsets, squares = second["sum"] / counts, second["squares"] / counts
        variances = squares - offsets**2
        variances[variances <= 1e-12 * squares] = 0  # What rounding leaves of a constant.
        return [
            (float(centre + unit * offset), float(unit) * math.sqrt(variance))
            for centre, unit, offset, variance in zip(
                centres, units, offsets, variances, strict=True
            )
        ]

    def _number(self, name: str, mean: float, deviation: float) -> NumericColumn:
        spec = self.spec
        if deviation == 0:
            self.warnings.append(f"column {name!r} is constant")
        return NumericColumn(
            name=name,
            mean=mean,
            deviation=deviation,
            shift=mean if spec.standardize and spec.intercept else 0,
            scale=deviation if spec.standardize and deviation else 1,
            boolean=self.census[name].is_boolean,
        )

    async def _check(self, encoding: Encoding) -> DataSummary:
        sums = await self._ask("check", encoding=encoding.model_dump(mode="json"))
        rows, test_rows, unlabelled, *missing = sums["counts"].tolist()
        if self.spec.test_fraction and not test_rows:
            self.warnings.append("no row was held out; raise test_fraction")
        gaps = {n.name: count for n, count in zip(encoding.numbers, missing, strict=True) if count}
        return DataSummary(
            rows=rows, test_rows=test_rows, rows_without_label=unlabelled, missing_numbers=gaps
        )


def _require_few_coefficients(count: int) -> None:
    if count > limits.MAX_TABLE_COEFFICIENTS:
        raise SpecError(
            f"the columns would need more than {limits.MAX_TABLE_COEFFICIENTS:,} coefficients; "
            "exclude the categories with most levels"
        )
