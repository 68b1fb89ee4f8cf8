"""The paper's three algorithms, each a top layer over a lower layer."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tierfed.algorithms import acceleration, lower_layer, stopping, trend, tuning
from tierfed.algorithms.base import Calibration, Conclusion, RoundOutcome
from tierfed.algorithms.curvature import adaptive_metric, typical_curvature
from tierfed.algorithms.metric import Metric
from tierfed.algorithms.top_layer import AdmmTop, TopLayer
from tierfed.errors import NotFiniteError, ProtocolError
from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Children, Task


@dataclass(frozen=True)
class Layered:
    top: TopLayer
    admm_below: bool

    @property
    def admm_above(self) -> bool:
        return isinstance(self.top, AdmmTop)

    async def calibrate(self, plan: Plan, state: Arrays, edges: Children) -> Calibration:
        sigmas = ["sigma_edge"] * self.admm_above + ["sigma_client"] * self.admm_below
        return Calibration(await tuning.calibrate(plan, edges, sigmas))

    async def cloud_round(
        self, plan: Plan, state: Arrays, edges: Children, round: int
    ) -> RoundOutcome:
        spec, w, metric = plan.spec, state["w"], adaptive_metric(plan)
        added = math.floor((spec.iterations_growth or 0) * (round - 1))
        settings: dict[str, Any] = {"iterations": (spec.iterations or 1) + added}
        if metric:
            settings["mixture"] = acceleration.current_mixture(state).values()
        sums = await edges.sum(Task("round", settings, stopping.model_of(state), plan.precision))
        state["w"] = _divide(plan, sums["model"], sums["weight"])
        if "buffers" in sums:
            state["buffers"] = _divide(plan, sums["buffers"], sums["rows"])
        if metric:
            self._accelerate(plan, state, w, sums, metric, round)

        objective = stopping.objective_of(plan, w, sums)
        state["round"] = np.asarray(round)
        trend.record(state, objective, float(sums["rows"]))
        remedies = ["lower learning_rate"]
        remedies += ["raise local_steps"] * self.admm_above
        remedies += ["raise batch_size"] * bool(spec.batch_size)
        return RoundOutcome(
            objective,
            settled=stopping.is_worth_checking(plan, state, objective, round),
            warnings=trend.climb_warnings(state, round - 1, ", or ".join(remedies)),
        )

    def _accelerate(
        self, plan: Plan, state: Arrays, w: Array, sums: Arrays, metric: Metric, round: int
    ) -> None:
        state.setdefault("start", w)
        share, keep = float(sums["weight"]) / plan.rows, acceleration.current_mixture(state).keep
        own = acceleration.remember(state, "w", metric, share, keep, round)
        total = acceleration.added(own, sums)
        if not np.isfinite(total["products"]).all():
            raise NotFiniteError("the cloud's update is not finite")
        rows_before = state.get("objective_rows", sums["rows"])
        comparable = rows_before == sums["rows"] == sums["last_rows"] and not total["out_of_step"]
        # Minibatches make each round another map, and HierFed stays the conventional method.
        memory = acceleration.MEMORY if self.admm_above and not plan.spec.batch_size else 1
        # Poisson's curvature grows e-fold as its linear predictor moves by 1, so stop there.
        radius = math.sqrt(typical_curvature(plan)) if plan.spec.model == "poisson" else math.inf
        products = total["products"] if comparable else None
        mixture = acceleration.choose(state, products, memory, metric, radius)
        acceleration.recall(state, "w", mixture, round + 1)

    async def conclude(self, plan: Plan, state: Arrays, edges: Children) -> Conclusion:
        drifts = not (self.admm_below or (plan.spec.iterations_growth and self.admm_above))
        return await stopping.conclude(plan, state, edges, drifts)

    async def at_edge(self, plan: Plan, task: Task, state: Arrays, clients: Children) -> Arrays:
        if task.kind == "round":
            return await self._edge_round(plan, task, state, clients)
        if task.kind == "bounds":
            return await tuning.bounds_at_edge(plan, task, clients)
        return await clients.sum(task)

    async def _edge_round(self, plan: Plan, task: Task, state: Arrays, clients: Children) -> Arrays:
        spec, w, metric = plan.spec, task.arrays["w"], adaptive_metric(plan)
        settings: dict[str, Any] = {"mu": spec.learning_rate}
        if metric:
            mixture = acceleration.Mixture(**task.values["mixture"])
            settings["mixture"] = mixture.values()
            if self.admm_above:
                acceleration.recall(state, "multiplier", mixture, task.round)
        arrays = {name: array for name, array in task.arrays.items() if name == "buffers"}
        if (anchor := self.top.anchor(state, w)) is not None:
            settings["sigma_c"], arrays["anchor"] = spec.sigma_edge, anchor
        if self.admm_below:
            settings["sigma_k"] = spec.sigma_client
            if not spec.adaptive:
                settings["edge_rows"] = await _rows(state, clients)

        w_c, iterations = w, task.values["iterations"]
        for iteration in range(iterations):
            sums = await clients.sum(
                Task(
                    "iteration",
                    settings | {"clients": clients.size, "index": iteration},
                    arrays | {"w_c": w_c},
                    plan.precision,
                    last=iteration == iterations - 1,
                )
            )
            w_c = _divide(plan, sums.pop("model"), sums["weight"])
            arrays = {}
            if "buffers" in sums:
                arrays["buffers"] = _divide(plan, sums["buffers"], sums["rows"])
            if iteration == 0:
                reply = {"loss": sums["loss"].copy(), "rows": sums["rows"].copy()}

        weight = float(sums["weight"])
        reply |= {name: float(reply["rows"]) * mean for name, mean in arrays.items()}
        # The paper gives every edge the same σ_c, and so the same weight under ADMM.
        alike = self.admm_above and not spec.adaptive
        reply |= self.top.reply(state, w, w_c, None if alike else weight)
        if metric:
            reply["last_rows"] = sums["rows"]
            if self.admm_above:
                own = acceleration.remember(
                    state, "multiplier", metric, weight / plan.rows, mixture.keep, task.round
                )
                reply |= acceleration.added(own, sums)
        return reply

    def at_client(
        self, plan: Plan, task: Task, state: Arrays, learner: Learner, node: str
    ) -> Arrays:
        match task.kind:
            case "iteration":
                return lower_layer.iterate(plan, task, state, learner, node)
            case "loss" | "curve":
                return stopping.answer(plan, task, learner)
            case "levels" | "bounds":
                return tuning.answer(plan, task, learner)
            case "rows":
                return {"rows": np.asarray(learner.rows)}
        raise ProtocolError("it was set a task that it does not know; upgrade every node alike")


async def _rows(state: Arrays, clients: Children) -> float:
    """D_c. It only scales σ_k, so one count serves even if clients come and go."""
    if "rows" not in state:
        state["rows"] = (await clients.sum(Task("rows", precision="integer", last=False)))["rows"]
    return float(state["rows"])


def _divide(plan: Plan, total: Array, weight: Array) -> Array:
    return np.divide(total, weight, out=np.empty(total.shape, plan.dtype), casting="same_kind")
