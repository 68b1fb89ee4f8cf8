"""Coordinates u in which a GLM is well conditioned and its sums are near unit scale."""

import hashlib
from functools import cached_property
from typing import Self

import numpy as np

from tierfed.models.glm import Glm
from tierfed.models.registry import family_named
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays


class Basis:
    """The design's dense block is multiplied by the upper triangular `dense`, and only the `kept`
    columns have a coordinate. Losses are counted in `loss_unit` and η in `eta_unit`.

    Squaring a design into a Hessian squares its condition number, and a ring has a fixed
    resolution. In these coordinates neither costs digits.
    """

    def __init__(self, plan: Plan, dense: Array, kept: Array) -> None:
        family = family_named(plan.spec.model)
        assert isinstance(family, Glm) and plan.encoding is not None
        self.plan, self.family, self.encoding = plan, family, plan.encoding
        self.dense, self.kept = dense, kept
        self.loss_unit, self.eta_unit = family.units(plan)

    @classmethod
    def from_arrays(cls, plan: Plan, arrays: Arrays) -> Self:
        return cls(plan, arrays["basis"], arrays["kept"])

    def arrays(self) -> Arrays:
        return {"basis": self.dense, "kept": self.kept}

    @cached_property
    def digest(self) -> int:
        return fingerprint(self.dense.tobytes() + self.kept.tobytes())

    @cached_property
    def matrix(self) -> Array:
        """A, such that w = A·u."""
        matrix = np.eye(self.plan.size)
        matrix[: len(self.dense), : len(self.dense)] = self.dense
        return np.asarray(self.eta_unit * matrix[:, self.kept])

    @cached_property
    def penalty_hessian(self) -> Array:
        return np.asarray(self.matrix.T * self.plan.penalty @ self.matrix / self.loss_unit)

    def to_w(self, u: Array) -> Array:
        return np.asarray(self.matrix @ u)

    def to_u(self, w: Array) -> Array:
        """For a w that is zero outside the kept columns."""
        # The matrix is triangular, so no pivoting mixes rows of different scales.
        return np.linalg.solve(self.matrix[self.kept], w[self.kept])


def fingerprint(content: bytes) -> int:
    """Small enough for a whole federation's sum of them to be exact in a float."""
    return int.from_bytes(hashlib.sha256(content).digest()[:3])
