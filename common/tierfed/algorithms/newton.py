"""newton-admm: ADMM with each edge's Hessian in place of the scalar σ (consensus ALADIN).

1. The edge minimises F_c(v) + π_c·v + (ρ/2)·(v − w)ᵀH_c(v − w), and at the result w_c has a
   gradient g_c and a new H_c.
2. The cloud solves (ΣH_c)·w = Σ(H_c·w_c − g_c), with edges weighted by their rows.
3. The edge sets π_c = −g_c − H_c·(w − w_c).

All of it happens in a `Basis`: state["u"] is the model there, and state["w"] follows it.
"""

import numpy as np

from tierfed.algorithms.base import Calibration, Conclusion, RoundOutcome
from tierfed.algorithms.newton_edge import edge_round
from tierfed.algorithms.newton_safeguard import Safeguard
from tierfed.inference import sums
from tierfed.inference.basis import Basis
from tierfed.inference.curvature import Curvature
from tierfed.inference.findings import findings_at
from tierfed.inference.sums import Measure, measure
from tierfed.inference.survey import Survey, survey
from tierfed.models.base import Learner
from tierfed.plan import Plan
from tierfed.tasks import Array, Arrays, Children, Task

_ROUNDS = 100
_ITERATIONS = 8
# ρ by round. Round 1 has no multiplier to keep a skewed edge from running to its own optimum.
# Round 2 has one and most of the way to go. Later, a weak pull only lets rare levels stray.
# From round 4, w_c = w: that is Newton's method, as quick near the optimum and cheaper.
_RHO = (1.0, 0.03, 1.0)
_TOLERANCE = 1e-9
# A gap of 1e-9 can leave a coefficient's fifth digit wrong, and one more round squares the error.
# So a run that asks for precision stops before round 4 only with this much to spare.
_EARLY_MARGIN = 1e-5
# No coefficient is further from the optimum than √(2·rows·gap) standard errors: here 1e-5.
_TOLERANCE_TIMES_ROWS = 5e-11


class NewtonAdmm:
    async def calibrate(self, plan: Plan, state: Arrays, edges: Children) -> Calibration:
        surveyed = await survey(plan, edges)
        family = surveyed.basis.family
        state.update(surveyed.arrays(), u=surveyed.coordinates(family.start(plan)))
        spec = plan.spec.filled(
            rounds=_ROUNDS,
            iterations=1 if family.quadratic else _ITERATIONS,
            tolerance=_TOLERANCE if plan.spec.l2 else _TOLERANCE_TIMES_ROWS / plan.rows,
        )
        return Calibration(plan.changed(spec=spec))

    async def cloud_round(
        self, plan: Plan, state: Arrays, edges: Children, round: int
    ) -> RoundOutcome:
        basis, u, safeguard = Basis.from_arrays(plan, state), state["u"], Safeguard(state)
        pulls = () if safeguard.cautious or basis.family.quadratic else _RHO[round - 1 :]
        settings = {
            "iterations": plan.spec.iterations,
            "rho": pulls[0] if pulls else None,
            "first": round == 1,
            "remember": len(pulls) > 1,
        }
        total = await edges.sum(Task("newton_round", settings, basis.arrays() | {"u": u}))
        rows = float(total["rows"])
        fit = Measure(
            rows,
            float(total["cohort"]),
            bool(total["overflows"]),
            float(total["loss"]) / rows,
            total["gradient"] / rows,
            sums.unpack(total["hessian"]) / rows,
        )
        settled = False
        if safeguard.accepts(u, fit):
            curvature, gradient = Curvature(fit.hessian), total["model_gradient"] / rows
            gain, allowed = curvature.gap(gradient), _allowed_gap(basis, u, fit, curvature)
            if round <= len(_RHO) and (plan.spec.tolerance or 0) <= _TOLERANCE:
                allowed *= _EARLY_MARGIN
            settled = basis.family.quadratic or _likely_within(gain, state.get("gain"), allowed)
            state["gain"] = np.asarray(gain)
            u = u - curvature.solve(gradient)
        else:
            u = safeguard.retreat(u, _start(plan, state))
        state.update(u=u, w=basis.to_w(u), round=np.asarray(round))
        return RoundOutcome(fit.loss * basis.loss_unit, settled and bool(plan.spec.tolerance))

    async def conclude(self, plan: Plan, state: Arrays, edges: Children) -> Conclusion:
        surveyed, safeguard = Survey.from_arrays(plan, state), Safeguard(state)
        final = state["round"] >= (plan.spec.rounds or 0)
        fit = await measure(surveyed.basis, state["u"], edges, hessian=True)
        if final and safeguard.rejects(state["u"], fit):
            # No round is left to do better, so the last one's step is taken back.
            state["u"] = safeguard.best(_start(plan, state))
            state["w"] = surveyed.basis.to_w(state["u"])
            fit = await measure(surveyed.basis, state["u"], edges, hessian=True)
        if not plan.spec.l2 and fit.cohort != surveyed.cohort and not fit.overflowed:
            # Other rows may determine other coefficients.
            surveyed = await survey(plan, edges)
            state.update(surveyed.arrays(), u=surveyed.coordinates(state["w"]))
            safeguard.forget()
            fit = await measure(surveyed.basis, state["u"], edges, hessian=True)

        objective = fit.loss * surveyed.basis.loss_unit
        if fit.overflowed:
            return Conclusion(objective, converged=False)
        curvature = Curvature(fit.hessian)
        converged = bool(
            curvature.gap(fit.gradient) <= _allowed_gap(surveyed.basis, state["u"], fit, curvature)
            and (plan.spec.l2 or fit.cohort == surveyed.cohort)
            and not state["w"][surveyed.aliased].any()
        )
        if not (converged or final):
            return Conclusion(objective, converged=False)
        findings, warnings = findings_at(surveyed, state["w"], fit)
        # With every coefficient running off to infinity there is no optimum to have reached.
        hopeless = len(findings["separated"]) >= len(surveyed.basis.kept) > 0
        return Conclusion(
            objective,
            converged=converged and not hopeless,
            hopeless=hopeless,
            warnings=warnings,
            findings=findings,
        )

    async def at_edge(self, plan: Plan, task: Task, state: Arrays, clients: Children) -> Arrays:
        if task.kind == "newton_round":
            return await edge_round(plan, task, state, clients)
        return await sums.relay(task, clients)

    def at_client(
        self, plan: Plan, task: Task, state: Arrays, learner: Learner, node: str
    ) -> Arrays:
        return sums.answer(plan, task, learner, node)


def _start(plan: Plan, state: Arrays) -> Array:
    surveyed = Survey.from_arrays(plan, state)
    return surveyed.coordinates(surveyed.basis.family.start(plan))


def _allowed_gap(basis: Basis, u: Array, fit: Measure, curvature: Curvature) -> float:
    """The tolerance is in units of log-likelihood per row; for least squares, of the residual
    variance. Nothing finer than rounding is asked for."""
    scale = 2 * fit.loss if basis.family.quadratic else min(1, 1 / basis.loss_unit)
    return (basis.plan.spec.tolerance or 0) * scale + curvature.gap_noise(u, fit.loss)


def _likely_within(gain: float, previous_gain: Array | None, allowed: float) -> bool:
    """Extrapolates quadratic convergence from what the last two steps promised."""
    ratio = min(1, gain / float(previous_gain)) if previous_gain else min(1, gain)
    return gain * ratio**2 <= 3 * allowed
