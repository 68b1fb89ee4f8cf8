"""Finds the algorithm that a plan names, and decides what `auto` means."""

from tierfed.algorithms.base import Algorithm
from tierfed.algorithms.layered import Layered
from tierfed.algorithms.top_layer import AdmmTop, AveragingTop
from tierfed.plan import Plan

_ALGORITHMS: dict[str, Algorithm] = {
    "hierfed": Layered(AveragingTop(), admm_below=False),
    "hierfadmm": Layered(AdmmTop(), admm_below=False),
    "hierf2admm": Layered(AdmmTop(), admm_below=True),
}


def with_algorithm_chosen(plan: Plan) -> Plan:
    if plan.spec.algorithm != "auto":
        return plan
    return plan.changed(spec=plan.spec.model_copy(update={"algorithm": "hierf2admm"}))


def algorithm_of(plan: Plan) -> Algorithm:
    return _ALGORITHMS[plan.spec.algorithm]
