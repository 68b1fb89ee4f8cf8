"""The cloud's part in training, one stage at a time, so that each can be saved and replayed."""

import math
from typing import Any

import numpy as np

from tierfed.algorithms.registry import algorithm_of, with_algorithm_chosen
from tierfed.algorithms.stopping import model_of
from tierfed.errors import NotFiniteError, SpecError
from tierfed.models.registry import family_named
from tierfed.plan import Plan
from tierfed.tasks import Arrays, Children, Task
from tierfed.training.progress import Progress


async def advance(
    progress: Progress, state: Arrays, edges: Children, max_parameters: int
) -> tuple[Progress, Arrays]:
    """Does the next stage or round, and leaves its arguments as they were."""
    state, plan = dict(state), progress.plan
    if plan is None:
        changes = await _prepare(progress, state, edges, max_parameters)
    elif progress.stage == "calibrate":
        calibrated = await algorithm_of(plan).calibrate(plan, state, edges)
        changes = {"stage": "train", "plan": calibrated.plan, "warnings": calibrated.warnings}
    else:
        try:
            with np.errstate(all="ignore"):
                stage = _train if progress.stage == "train" else _conclude
                changes = await stage(progress, plan, state, edges)
        except NotFiniteError as error:
            round = progress.round + (progress.stage == "train")
            raise NotFiniteError(
                f"the model stopped being finite in round {round} ({error}). Lower learning_rate, "
                "or leave it and the sigmas out to have them chosen. The last good model is kept"
            ) from error
    if "plan" in changes:
        changes["spec"] = changes["plan"].spec
    changes["warnings"] = list(dict.fromkeys(progress.warnings + changes["warnings"]))
    return progress.model_copy(update=changes), state


async def _prepare(
    progress: Progress, state: Arrays, edges: Children, max_parameters: int
) -> dict[str, Any]:
    ready = await family_named(progress.spec.model).prepare(progress.spec, edges, max_parameters)
    if ready.plan.size > max_parameters:
        raise SpecError(
            f"the model has {ready.plan.size:,} parameters and the cloud takes {max_parameters:,}; "
            "use a smaller one, or raise --max-parameters on every node"
        )
    state.update(ready.start)
    plan = with_algorithm_chosen(ready.plan)
    return {"stage": "calibrate", "plan": plan, "data": ready.summary, "warnings": ready.warnings}


async def _train(progress: Progress, plan: Plan, state: Arrays, edges: Children) -> dict[str, Any]:
    round = progress.round + 1
    outcome = await algorithm_of(plan).cloud_round(plan, state, edges, round)
    if not np.isfinite(state["w"]).all():
        raise NotFiniteError("the cloud's update is not finite")
    closing = outcome.settled or round >= (plan.spec.rounds or 0)
    changes = _measured(progress, outcome.previous_objective, outcome.warnings)
    return changes | {"stage": "conclude" if closing else "train", "round": round}


async def _conclude(
    progress: Progress, plan: Plan, state: Arrays, edges: Children
) -> dict[str, Any]:
    conclusion = await algorithm_of(plan).conclude(plan, state, edges)
    changes = _measured(progress, conclusion.objective, conclusion.warnings)
    exhausted = progress.round >= (plan.spec.rounds or 0)
    if not (conclusion.converged or conclusion.hopeless or exhausted):
        return changes | {"stage": "train"}
    if plan.spec.tolerance and not (conclusion.converged or conclusion.hopeless):
        changes["warnings"].append(
            f"the run used all its {progress.round} rounds without converging; raise rounds"
        )
    if plan.spec.test_fraction:
        sums = await edges.sum(Task("held_out", {}, model_of(state), plan.precision))
        changes["metrics"] = family_named(plan.spec.model).metrics(plan, sums)
    converged = conclusion.converged if plan.spec.tolerance else None
    return changes | {"stage": "done", "converged": converged, "findings": conclusion.findings}


def _measured(progress: Progress, objective: float, warnings: list[str]) -> dict[str, Any]:
    """Takes in the objective of the latest round that was run."""
    if not math.isfinite(objective):
        raise NotFiniteError("the objective is not finite")
    return {"measured": progress.round, "objective": objective, "warnings": list(warnings)}
