"""Standard errors for a GLM that another algorithm fitted without a penalty."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tierfed.algorithms.base import Algorithm, Calibration, Conclusion, RoundOutcome
from tierfed.inference import sums
from tierfed.inference.findings import findings_at
from tierfed.inference.survey import survey
from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Children, Task


async def standard_errors(
    plan: Plan, w: Array, edges: Children
) -> tuple[dict[str, Any], list[str]]:
    """Findings and warnings at w, from a few Gram matrices and one Hessian."""
    surveyed = await survey(plan, edges)
    fit = await sums.measure(surveyed.basis, surveyed.coordinates(w), edges, hessian=True)
    if fit.overflowed:
        return {}, ["there are no standard errors, because the model is far from the optimum"]
    return findings_at(surveyed, w, fit)


@dataclass(frozen=True)
class WithStandardErrors:
    """An algorithm whose last conclusion also has standard errors. Its iterates are unchanged."""

    inner: Algorithm
    affordable: bool

    async def calibrate(self, plan: Plan, state: Arrays, edges: Children) -> Calibration:
        return await self.inner.calibrate(plan, state, edges)

    async def cloud_round(
        self, plan: Plan, state: Arrays, edges: Children, round: int
    ) -> RoundOutcome:
        outcome = await self.inner.cloud_round(plan, state, edges, round)
        state["rounds_left"] = np.asarray((plan.spec.rounds or 0) - round)
        return outcome

    async def conclude(self, plan: Plan, state: Arrays, edges: Children) -> Conclusion:
        ending = await self.inner.conclude(plan, state, edges)
        if not (ending.converged or ending.hopeless or state["rounds_left"] <= 0):
            return ending
        if not self.affordable:
            warning = (
                f"there are no standard errors, because a Hessian of {plan.size:,} coefficients "
                "is costly to send; exclude columns with many levels"
            )
            return replace(ending, warnings=[*ending.warnings, warning])
        findings, warnings = await standard_errors(plan, state["w"], edges)
        return replace(
            ending, findings=ending.findings | findings, warnings=ending.warnings + warnings
        )

    async def at_edge(self, plan: Plan, task: Task, state: Arrays, clients: Children) -> Arrays:
        if task.kind in sums.KINDS:
            return await sums.relay(task, clients)
        return await self.inner.at_edge(plan, task, state, clients)

    def at_client(
        self, plan: Plan, task: Task, state: Arrays, learner: Learner, node: str
    ) -> Arrays:
        if task.kind in sums.KINDS:
            return sums.answer(plan, task, learner, node)
        return self.inner.at_client(plan, task, state, learner, node)
