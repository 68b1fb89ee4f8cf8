"""Turns a run's state into the saved model. The cloud runs this, so it needs only NumPy."""

import hashlib
import math
from typing import Any

from tierfed.errors import StateError
from tierfed.models.planning import layout_of
from tierfed.plan import Plan
from tierfed.saved.document import REGRESSIONS, ModelDocument
from tierfed.saved.units import in_own_units
from tierfed.saved.weights import write_weights
from tierfed.tables.encoding import Encoding
from tierfed.tasks import Array, Arrays
from tierfed.training.progress import Progress

# Beyond this, JSON is too slow and too large to be a convenience.
_MOST_IN_JSON = 250_000


def export_model(progress: Progress, state: Arrays) -> tuple[ModelDocument, bytes | None]:
    """model.json and, if the model needs one, model.safetensors. The run need not be finished."""
    plan = progress.plan
    if plan is None:
        raise StateError("the run has no model, as it stopped before training began")
    fields: dict[str, Any] = {
        "model": plan.spec.model,
        "label": plan.encoding.label if plan.encoding else plan.spec.label,
        "rows": plan.rows,
        "rounds": progress.round,
        "converged": progress.converged,
        "l2": plan.spec.l2,
        "seed": plan.spec.seed,
        "encoding": plan.encoding,
    }
    if plan.spec.model in REGRESSIONS and plan.encoding:
        fields["coefficients"] = in_own_units(plan.encoding, state["w"])
        return ModelDocument(**fields, **_inference(progress.findings)), None
    described, weights = _named_arrays(plan, state)
    return ModelDocument(**fields, **described), weights


def _inference(findings: dict[str, Any]) -> dict[str, Any]:
    fields = {name: findings[name] for name in ("dropped", "separated") if findings.get(name)}
    if (errors := findings.get("standard_errors")) is not None:
        fields["standard_errors"] = {
            name: error
            for name, error in errors.items()
            if error is not None and math.isfinite(error)
        }
    if (findings.get("degrees_of_freedom") or 0) > 0:
        fields["degrees_of_freedom"] = findings["degrees_of_freedom"]
    return fields


def _named_arrays(plan: Plan, state: Arrays) -> tuple[dict[str, Any], bytes | None]:
    layout = layout_of(plan)
    arrays = layout.unpack(state["w"], state.get("buffers"))
    fields: dict[str, Any] = {"layout": layout}
    if plan.spec.model not in ("softmax", "mlp") or layout.size > _MOST_IN_JSON:
        weights = write_weights(layout, arrays)
        return fields | {"weights_sha256": hashlib.sha256(weights).hexdigest()}, weights
    fields["parameters"] = {name: array.ravel().tolist() for name, array in arrays.items()}
    if plan.spec.model == "softmax" and plan.encoding:
        fields["coefficients"] = _by_class(plan.encoding, arrays["weight"])
    return fields, None


def _by_class(encoding: Encoding, weight: Array) -> dict[str, float]:
    return {
        f"{level}: {name}": value
        for level, w in zip(encoding.classes, weight.T, strict=True)
        for name, value in in_own_units(encoding, w).items()
    }
