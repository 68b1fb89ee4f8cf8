"""The two questions asked of clients: their Gram matrix, and their loss and its derivatives."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tierfed.inference.basis import Basis, fingerprint
from tierfed.models.base import Learner
from tierfed.models.glm import GlmLearner
from tierfed.models.glm_metrics import LARGEST_SUM
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Children, Task

KINDS = ("glm_gram", "glm_derivatives")


@dataclass(frozen=True)
class Measure:
    """The penalised mean loss around a point, in a basis's units."""

    rows: float
    # The sum of the clients' name fingerprints: two groups can differ and have equally many rows.
    cohort: float
    # If so, `loss` is a lower bound and the derivatives mean nothing.
    overflowed: bool
    loss: float
    gradient: Array
    # Empty unless it was asked for.
    hessian: Array


async def measure(
    basis: Basis, u: Array, children: Children, *, hessian: bool, last: bool = True
) -> Measure:
    task = Task("glm_derivatives", {"hessian": hessian}, basis.arrays() | {"u": u}, last=last)
    sums = await children.sum(task)
    rows, w = float(sums["rows"]), basis.to_w(u)
    curvature = unpack(sums["hessian"]) / rows + basis.penalty_hessian if hessian else np.zeros(0)
    return Measure(
        rows,
        float(sums["cohort"]),
        bool(sums["overflows"]),
        float(sums["loss"]) / rows + basis.plan.penalty_at(w) / basis.loss_unit,
        sums["gradient"] / rows + (basis.plan.penalty * w) @ basis.matrix / basis.loss_unit,
        curvature,
    )


async def mean_gram(basis: Basis, edges: Children) -> tuple[Array, float]:
    """XᵀX / rows of the kept columns, and the cohort that it covers."""
    sums = await edges.sum(Task("glm_gram", {}, basis.arrays()))
    return unpack(sums["gram"]) / sums["rows"], float(sums["cohort"])


async def relay(task: Task, clients: Children) -> Arrays:
    sums = await clients.sum(task)
    return flag_overflow(sums) if "overflows" in sums else sums


def answer(plan: Plan, task: Task, learner: Learner, node: str) -> Arrays:
    assert isinstance(learner, GlmLearner)
    basis = Basis.from_arrays(plan, task.arrays)
    design = learner.transformed_design(basis.dense)
    reply = {"rows": np.asarray(float(design.rows))}
    reply["cohort"] = np.asarray(float(fingerprint(node.encode())))
    kept = np.ix_(basis.kept, basis.kept)
    if task.kind == "glm_gram":
        if basis.kept.max(initial=0) < design.dense_width:
            numbers = design.matvec(np.eye(design.width, design.dense_width))
            return reply | {"gram": pack((numbers.T @ numbers)[kept])}
        return reply | {"gram": pack(design.gram()[kept])}

    coefficients = np.zeros(plan.size)
    coefficients[basis.kept] = basis.eta_unit * task.arrays["u"]
    family, labels, eta = learner.family, learner.train.labels, design.matvec(coefficients)
    per_unit = basis.eta_unit / basis.loss_unit
    reply["overflows"] = np.asarray(0.0)
    reply["loss"] = family.losses(eta, labels).sum() / basis.loss_unit
    reply["gradient"] = per_unit * design.rmatvec(family.slopes(eta, labels))[basis.kept]
    if task.values["hessian"]:
        weights = per_unit * basis.eta_unit * family.curvature(eta)
        reply["hessian"] = pack(design.gram(weights)[kept])
    return flag_overflow(reply)


def flag_overflow(reply: Arrays) -> Arrays:
    """A trial point may overflow, and that must not fail the run as a bad reply would."""
    derived = reply.keys() - {"rows", "cohort", "overflows"}
    if all(np.abs(reply[name]).max(initial=0) <= LARGEST_SUM for name in derived):
        return reply
    blanked = reply | {name: np.zeros_like(reply[name]) for name in derived}
    loss = np.fmin(reply["loss"], LARGEST_SUM)
    return blanked | {"overflows": np.asarray(1.0), "loss": np.asarray(loss)}


def pack(symmetric: Array) -> Array:
    return np.asarray(symmetric[_upper(len(symmetric))])


def unpack(triangle: Array) -> Array:
    size = int(np.sqrt(2 * len(triangle)))
    matrix = np.zeros((size, size))
    matrix[_upper(size)] = matrix.T[_upper(size)] = triangle
    return matrix


@lru_cache(maxsize=4)
def _upper(size: int) -> Array:
    return ~np.tri(size, k=-1, dtype=bool)
