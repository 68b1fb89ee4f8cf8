"""The paper's three algorithms, each a top layer over a lower layer."""

import math
from dataclasses import dataclass

import numpy as np

from tierfed.algorithms import lower_layer
from tierfed.algorithms.base import Calibration, Conclusion, RoundOutcome
from tierfed.algorithms.top_layer import TopLayer
from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Children, Task


@dataclass(frozen=True)
class Layered:
    top: TopLayer
    admm_below: bool

    async def calibrate(self, plan: Plan, state: Arrays, edges: Children) -> Calibration:
        spec = plan.spec.filled(
            rounds=100,
            iterations=6,
            local_steps=4,
            iterations_growth=0.0,
            learning_rate=0.01,
            sigma_edge=0.1,
            sigma_client=0.1,
            tolerance=0.0,
        )
        return Calibration(plan.changed(spec=spec))

    async def cloud_round(
        self, plan: Plan, state: Arrays, edges: Children, round: int
    ) -> RoundOutcome:
        spec, w = plan.spec, state["w"]
        settings = {
            "iterations": (spec.iterations or 1)
            + math.floor((spec.iterations_growth or 0) * (round - 1)),
            "mu": spec.learning_rate,
            "sigma_c": spec.sigma_edge,
            "sigma_k": spec.sigma_client,
        }
        sums = await edges.sum(Task("round", settings, _model(state), plan.precision))
        state["w"] = _divide(plan, sums["model"], sums["weight"])
        if "buffers" in sums:
            state["buffers"] = _divide(plan, sums["buffers"], sums["rows"])
        return RoundOutcome(_objective(plan, w, sums))

    async def conclude(self, plan: Plan, state: Arrays, edges: Children) -> Conclusion:
        sums = await edges.sum(Task("loss", {}, _model(state), plan.precision))
        return Conclusion(_objective(plan, state["w"], sums), converged=False)

    async def at_edge(self, plan: Plan, task: Task, state: Arrays, clients: Children) -> Arrays:
        if task.kind != "round":
            return await clients.sum(task)
        given, w = task.values, task.arrays["w"]
        settings = {"mu": given["mu"]}
        arrays = {name: array for name, array in task.arrays.items() if name == "buffers"}
        if pull := self.top.pull(state, w, given["sigma_c"]):
            settings["sigma_c"], arrays["pull"] = pull.sigma, pull.offset
        if self.admm_below:
            if "rows" not in state:
                counted = await clients.sum(Task("rows", precision="integer", last=False))
                state["rows"] = counted["rows"]
            settings |= {"sigma_k": given["sigma_k"], "edge_rows": float(state["rows"])}

        w_c = w
        for iteration in range(given["iterations"]):
            sums = await clients.sum(
                Task(
                    "iteration",
                    settings | {"clients": clients.size, "index": iteration},
                    arrays | {"w_c": w_c},
                    plan.precision,
                    last=iteration == given["iterations"] - 1,
                )
            )
            w_c = _divide(plan, sums["model"], sums["weight"])
            arrays = {}
            if "buffers" in sums:
                arrays["buffers"] = _divide(plan, sums["buffers"], sums["rows"])
            if iteration == 0:
                reply = {"loss": sums["loss"], "rows": sums["rows"]}

        rows = float(reply["rows"])
        reply |= {name: rows * mean for name, mean in arrays.items()}
        return reply | self.top.reply(state, w, w_c, given["sigma_c"], rows)

    def at_client(
        self, plan: Plan, task: Task, state: Arrays, learner: Learner, node: str
    ) -> Arrays:
        if task.kind == "iteration":
            return lower_layer.iterate(plan, task, state, learner, node)
        reply = {"rows": np.asarray(learner.rows)}
        if task.kind == "loss":
            learner.buffers = task.arrays.get("buffers", learner.buffers)
            reply["loss"] = np.asarray(learner.rows * learner.loss(task.arrays["w"]))
        return reply


def _model(state: Arrays) -> Arrays:
    return {name: state[name] for name in ("w", "buffers") if name in state}


def _divide(plan: Plan, total: Array, weight: Array) -> Array:
    return np.divide(total, weight, out=np.empty(total.shape, plan.dtype), casting="same_kind")


def _objective(plan: Plan, w: Array, sums: Arrays) -> float:
    return float(sums["loss"] / sums["rows"]) + plan.penalty_at(w)
