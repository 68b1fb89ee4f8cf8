"""A client's design matrix X: a dense block of numbers, then one-hot levels kept sparse."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tierfed.tasks import Array

_BLOCK_CELLS = 2**20


class Design:
    """`dense` is rows x dense_width. `ones` is rows x categories: the column of X in which
    each category puts its 1, or -1 for none."""

    def __init__(self, dense: Array, ones: Array | None = None, width: int | None = None) -> None:
        self._dense = np.ascontiguousarray(dense, dtype=np.float64)
        self.rows: int = self._dense.shape[0]
        self.dense_width: int = self._dense.shape[1]
        self.width: int = self.dense_width if width is None else width
        self._ones = np.empty((self.rows, 0), np.int32) if ones is None else ones

    def matvec(self, w: Array) -> Array:
        """X @ w, for a vector or a matrix."""
        product: Array = self._matrix @ w
        return product

    def rmatvec(self, r: Array) -> Array:
        """X.T @ r, for a vector or a matrix."""
        product: Array = self._transposed @ r
        return product

    def gram(self, weights: Array | None = None) -> Array:
        """X.T @ diag(weights) @ X."""
        total = np.zeros((self.width, self.width))
        step = max(1, _BLOCK_CELLS // max(1, self.width))
        for start in range(0, self.rows, step):
            rows = slice(start, start + step)
            block = self.take(rows).to_dense()
            total += block.T @ (block if weights is None else block * weights[rows, None])
        return total

    def take(self, indices: Array | slice) -> "Design":
        return Design(self._dense[indices], self._ones[indices], self.width)

    def transformed(self, basis: Array) -> "Design":
        """The design whose dense block is this one's times `basis`."""
        return Design(self._dense @ basis, self._ones, self.width)

    def to_dense(self, dtype: DTypeLike = np.float64) -> Array:
        matrix = np.zeros((self.rows, self.width), dtype)
        matrix[:, : self.dense_width] = self._dense
        rows, categories = np.nonzero(self._ones >= 0)
        matrix[rows, self._ones[rows, categories]] = 1
        return matrix

    @cached_property
    def _matrix(self) -> Any:
        if self.width == self.dense_width:
            return self._dense
        from scipy import sparse

        numbers = np.broadcast_to(np.arange(self.dense_width, dtype=np.int32), self._dense.shape)
        columns = np.hstack([numbers, self._ones])
        values = np.hstack([self._dense, np.ones(self._ones.shape)])
        present = columns >= 0
        starts = np.concatenate([[0], present.sum(axis=1).cumsum()]).astype(np.int32)
        return sparse.csr_array(
            (values[present], columns[present], starts), shape=(self.rows, self.width)
        )

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.T


@dataclass(frozen=True)
class Rows:
    """`labels` is float64: 0 or 1, a class's index, or the number itself."""

    design: Design
    labels: Array
