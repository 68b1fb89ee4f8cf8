"""Standard errors of an unpenalised fit, and the coefficients that the rows do not determine."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tierfed.inference.basis import Basis
from tierfed.inference.sums import Measure
from tierfed.inference.survey import Survey, spreads
from tierfed.tasks import Array

_NAMES_SHOWN = 12


def findings_at(survey: Survey, w: Array, fit: Measure) -> tuple[dict[str, Any], list[str]]:
    """`Conclusion.findings` and warnings, from the Hessian at w in the survey's basis."""
    basis, names = survey.basis, survey.basis.encoding.names
    dropped, entangled = _aliased(survey, w)
    findings: dict[str, Any] = {"dropped": dropped, "separated": []}
    warnings = []
    if dropped:
        reasons = [f"{name} ({reason})" for name, reason in dropped.items()]
        warnings.append(f"dropped as constant or collinear: {_listed(reasons, '; ')}")
    if entangled:
        warnings.append(
            "these columns are collinear, so their estimates mean nothing one by one: "
            f"{_listed([names[index] for index in sorted(entangled)])}. Exclude one of each "
            "set, or let newton-admm drop it"
        )
    if basis.plan.spec.l2:
        return findings, warnings

    variances, separated = _variances(survey, survey.coordinates(w), fit)
    if separated:
        warnings.append(
            "separation: some rows are predicted perfectly, so there is no finite estimate for "
            f"{_listed([names[index] for index in separated])}. Set l2 above 0, merge rare "
            "levels or exclude the column"
        )
    findings["separated"] = [names[index] for index in sorted({*separated, *entangled})]
    if basis.family.quadratic:
        freedom = round(fit.rows) - len(basis.kept)
        if freedom < 1:
            warnings.append("there are no more rows than coefficients, and so no standard errors")
            return findings, warnings
        findings["degrees_of_freedom"] = freedom
        variances *= 2 * fit.loss * basis.loss_unit * fit.rows / freedom
    findings["standard_errors"] = {
        names[index]: float(np.sqrt(variances[index])) for index in basis.kept
    }
    return findings, warnings


def _aliased(survey: Survey, w: Array) -> tuple[dict[str, str], set[int]]:
    """Why each aliased column at zero was dropped; and the others, with their partners."""
    encoding = survey.basis.encoding
    names, spread = encoding.names, spreads(encoding)
    dropped, entangled = {}, set()
    for column, relation in zip(survey.aliased, survey.relations, strict=True):
        involved = np.flatnonzero(np.abs(relation) * spread > 1e-6 * spread[column])
        partners = [names[index] for index in involved if encoding.intercept <= index != column]
        if w[column]:
            entangled |= set(involved.tolist())
        elif partners:
            dropped[names[column]] = f"collinear with {_listed(partners, most=4)}"
        else:
            dropped[names[column]] = "constant"
    return dropped, entangled


def _variances(survey: Survey, u: Array, fit: Measure) -> tuple[Array, list[int]]:
    """The diagonal of the inverse information in own units, and the separated coefficients.

    Each eigenvalue of the Hessian against the Gram matrix is the mean curvature of the rows that
    its direction moves. Separation drives those rows' curvature to zero.
    """
    basis = survey.basis
    whitener = np.linalg.inv(np.linalg.cholesky(survey.gram)).T
    curvatures, rotation = np.linalg.eigh(whitener.T @ fit.hessian @ whitener)
    curvatures = np.maximum(curvatures, max(1e-15 * curvatures.max(initial=0), 1e-30))
    directions = whitener @ rotation
    shares = (_in_own_units(basis) @ directions) ** 2 / (curvatures * fit.rows * basis.loss_unit)
    if basis.family.quadratic:
        return shares.sum(axis=1), []
    flat = _separating(
        fit, curvatures, fit.gradient @ directions, u @ survey.gram @ directions, basis.loss_unit
    )
    separated = shares[:, flat].sum(axis=1) > shares[:, ~flat].sum(axis=1)
    return shares.sum(axis=1), np.flatnonzero(separated).tolist()


def _separating(
    fit: Measure, curvatures: Array, slopes: Array, positions: Array, loss_unit: float
) -> Array:
    """Which directions separate, given the loss's slope and the model's position along each."""
    # In the log-likelihood's own units, unless the counts themselves are tiny.
    weights = curvatures * max(loss_unit, 1)
    # After an early stop, it shows as a long Newton step among rows of little weight.
    squared_steps = fit.rows * (slopes / curvatures) ** 2
    drifting = ((weights < 1e-4) | (curvatures < 1e-8)) & (squared_steps > 0.25)
    # Rows that are surely but wrongly predicted have no curvature either, but much to gain.
    gains = curvatures * squared_steps
    flat = ((weights < 1e-8) | drifting) & (gains < 0.01)
    # One wild cell also leaves little curvature, but then the other rows pin the estimate down.
    pinned = fit.rows * curvatures * positions**2 > 1e-5 + 1e4 * gains[flat].sum()
    unresolved = (curvatures < 1e-14 * curvatures.max(initial=0)) & (gains < 0.01)
    return np.asarray(flat & ~pinned | unresolved)


def _in_own_units(basis: Basis) -> Array:
    """The map from u to the coefficients of the columns as they stand in the table."""
    matrix, encoding = basis.matrix.copy(), basis.encoding
    for index, column in enumerate(encoding.numbers, encoding.intercept):
        matrix[index] /= column.scale
        if encoding.intercept:
            matrix[0] -= column.shift * matrix[index]
    return matrix


def _listed(names: Sequence[str], separator: str = ", ", most: int = _NAMES_SHOWN) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + more
