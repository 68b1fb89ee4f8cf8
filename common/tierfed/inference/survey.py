"""Finds a basis, and the columns that repeat earlier ones, from summed Gram matrices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tierfed.inference.basis import Basis
from tierfed.inference.sums import mean_gram
from tierfed.plan import Plan
from tierfed.tables.encoding import Encoding
from tierfed.tasks import Array, Arrays, Children

_MOST_PASSES = 6
# A Gram matrix has half the digits of its columns. A remainder whose square is below this share
# of its terms' squares is magnified and measured again.
_RESOLVED = 1e-8
# A number is aliased if the earlier ones explain all but this share of its spread ...
_UNEXPLAINED = 1e-10
# ... or if what remains is no more than the rounding of the cells.
_ROUNDING = 1e-14
# Levels are exact and get one pass: this is a share of squares, well above the sums' rounding.
_LEVEL_UNEXPLAINED = 1e-10


@dataclass(frozen=True)
class Survey:
    basis: Basis
    # For each aliased column, in order: a w that is 1 there and for which X·w = 0.
    relations: Array
    # XᵀX / rows in the basis; empty if there is a penalty.
    gram: Array
    # Whose rows were surveyed, or -1 if that changed on the way.
    cohort: float

    @property
    def aliased(self) -> Array:
        return np.setdiff1d(np.arange(self.basis.plan.size), self.basis.kept)

    def coordinates(self, w: Array) -> Array:
        """The u that predicts as w does."""
        return self.basis.to_u(w - w[self.aliased] @ self.relations)

    def arrays(self) -> Arrays:
        own = {"relations": self.relations, "gram": self.gram, "surveyed": np.asarray(self.cohort)}
        return self.basis.arrays() | own

    @classmethod
    def from_arrays(cls, plan: Plan, arrays: Arrays) -> Self:
        basis = Basis.from_arrays(plan, arrays)
        return cls(basis, arrays["relations"], arrays["gram"], float(arrays["surveyed"]))


async def survey(plan: Plan, edges: Children) -> Survey:
    """Gram-Schmidt in column order, so that of collinear columns the last is aliased, as in R."""
    assert plan.encoding is not None
    width = plan.encoding.dense_width
    basis = Basis(plan, _standardizer(plan.encoding), np.arange(width))
    relations: dict[int, Array] = {}
    cohorts = set()
    for _ in range(_MOST_PASSES if width else 0):
        gram, cohort = await mean_gram(basis, edges)
        cohorts.add(cohort)
        basis, resolved = _whitened(basis, gram + basis.penalty_hessian, relations)
        if resolved:
            break

    basis = Basis(plan, basis.dense, np.concatenate([basis.kept, np.arange(width, plan.size)]))
    gram = np.zeros((0, 0))
    if not plan.spec.l2:
        gram, cohort = await mean_gram(basis, edges)
        cohorts.add(cohort)
        independent = _independent_levels(basis, gram, relations)
        basis = Basis(plan, basis.dense, basis.kept[independent])
        gram = gram[np.ix_(independent, independent)]
    ordered = np.reshape([relations[column] for column in sorted(relations)], (-1, plan.size))
    return Survey(basis, ordered, gram, cohorts.pop() if len(cohorts) == 1 else -1)


def spreads(encoding: Encoding) -> Array:
    """Each design column's root mean square once an intercept has taken its mean; 1 for a level."""
    sizes = np.ones(encoding.width)
    for index, column in enumerate(encoding.numbers, encoding.intercept):
        offset = abs(column.mean - column.shift)
        spread = column.deviation if encoding.intercept else np.hypot(offset, column.deviation)
        sizes[index] = (spread or offset) / column.scale or 1
    return sizes


def _standardizer(encoding: Encoding) -> Array:
    dense = np.diag(1 / spreads(encoding)[: encoding.dense_width])
    if encoding.intercept:
        means = [(column.mean - column.shift) / column.scale for column in encoding.numbers]
        dense[0, 1:] = -np.diag(dense)[1:] * means
    return dense


def _whitened(basis: Basis, gram: Array, relations: dict[int, Array]) -> tuple[Basis, bool]:
    """One pass over the dense block, and whether it resolved every column."""
    encoding, width = basis.encoding, len(basis.dense)
    spread = spreads(encoding)
    cells = [np.hypot(column.mean, column.deviation) / column.scale for column in encoding.numbers]
    magnitudes = np.array([1.0] * encoding.intercept + cells)
    old, dense, kept, resolved = basis.dense[:, basis.kept], basis.dense.copy(), [], True
    earlier = _Orthonormal(gram)
    for index, column in enumerate(basis.kept):
        remainder, square, terms = earlier.remainder(index)
        combination = old @ remainder
        # The rounding of the sums, relative and absolute, may hide this much.
        norm = np.sqrt(square + 1e-14 * terms + 1e-20)
        noise = _ROUNDING * np.abs(combination) @ magnitudes
        if norm <= max(noise, _UNEXPLAINED * abs(combination[column]) * spread[column]):
            relations[column] = np.pad(combination, (0, encoding.width - width))
            relations[column] /= combination[column]
            dense[:, column] = 0
            continue
        kept.append(column)
        dense[:, column] = combination / norm
        if square > _RESOLVED * max(terms, 1e-6):
            earlier.add(remainder / np.sqrt(square))
        else:
            resolved = False
    return Basis(basis.plan, dense, np.array(kept, np.int64)), resolved


def _independent_levels(basis: Basis, gram: Array, relations: dict[int, Array]) -> list[int]:
    earlier, independent = _Orthonormal(gram), []
    for index, column in enumerate(basis.kept):
        remainder, square, terms = earlier.remainder(index)
        if square > _LEVEL_UNEXPLAINED * terms:
            earlier.add(remainder / np.sqrt(square))
            independent.append(index)
        else:
            combination = basis.to_w(remainder)
            relations[column] = combination / combination[column]
    return independent


class _Orthonormal:
    """A growing set of vectors that are orthonormal under a Gram matrix."""

    def __init__(self, gram: Array) -> None:
        self._gram = gram
        self._vectors = np.zeros_like(gram)
        self._count = 0

    def add(self, vector: Array) -> None:
        self._vectors[self._count] = vector
        self._count += 1

    def remainder(self, index: int) -> tuple[Array, float, float]:
        """What the set leaves of a column, its squared norm, and the sum of its terms' squares."""
        end = index + 1
        vectors, gram = self._vectors[: self._count, :end], self._gram[:end, :end]
        remainder = np.zeros(len(self._gram))
        head = remainder[:end]
        head[index] = 1
        # The second projection removes what rounding left of the first.
        for _ in range(2):
            head -= vectors @ (gram @ head) @ vectors
        return remainder, max(float(head @ gram @ head), 0), float(head**2 @ np.diag(gram))
