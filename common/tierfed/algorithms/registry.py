"""Finds the algorithm that a plan names, and decides what `auto` means."""

from tierfed.algorithms.base import Algorithm
from tierfed.algorithms.layered import Layered
from tierfed.algorithms.newton import NewtonAdmm
from tierfed.algorithms.newton_errors import WithStandardErrors
from tierfed.algorithms.top_layer import AdmmTop, AveragingTop
from tierfed.errors import SpecError
from tierfed.models.glm import Glm
from tierfed.models.registry import family_named
from tierfed.plan import Plan

# A Hessian's triangle takes 8·size² bytes, and a client masks it once for each of some 32
# neighbours: at 1,000 coefficients, 8 MB sent and 256 MB of masks.
_AFFORDABLE_SIZE = 1_000
_LARGEST_SIZE = 2_000

_ALGORITHMS: dict[str, Algorithm] = {
    "hierfed": Layered(AveragingTop(), admm_below=False),
    "hierfadmm": Layered(AdmmTop(), admm_below=False),
    "hierf2admm": Layered(AdmmTop(), admm_below=True),
    "newton-admm": NewtonAdmm(),
}


def with_algorithm_chosen(plan: Plan) -> Plan:
    if plan.spec.algorithm == "newton-admm":
        _require_hessian(plan)
    if plan.spec.algorithm != "auto":
        return plan
    chosen = "newton-admm" if _affords_hessian(plan) else "hierf2admm"
    return plan.changed(spec=plan.spec.model_copy(update={"algorithm": chosen}))


def algorithm_of(plan: Plan) -> Algorithm:
    algorithm = _ALGORITHMS[plan.spec.algorithm]
    if plan.spec.l2 or isinstance(algorithm, NewtonAdmm) or not _is_glm(plan):
        return algorithm
    return WithStandardErrors(algorithm, affordable=_affords_hessian(plan))


def _is_glm(plan: Plan) -> bool:
    return isinstance(family_named(plan.spec.model), Glm)


def _affords_hessian(plan: Plan) -> bool:
    return _is_glm(plan) and plan.size <= _AFFORDABLE_SIZE


def _require_hessian(plan: Plan) -> None:
    if not _is_glm(plan):
        raise SpecError(
            f"algorithm: newton-admm fits logistic, linear and poisson models, not "
            f"{plan.spec.model}; use auto or hierf2admm"
        )
    if plan.size > _LARGEST_SIZE:
        raise SpecError(
            f"algorithm: newton-admm takes at most {_LARGEST_SIZE:,} coefficients and this model "
            f"has {plan.size:,}; use auto or hierf2admm, or exclude columns with many levels"
        )
