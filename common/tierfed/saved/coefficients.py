"""The coefficient table: estimates with their 95% intervals and p-values."""

import math
from statistics import NormalDist

from pydantic import BaseModel, Field

from tierfed.saved.document import ModelDocument

_UPPER_QUANTILE = 0.975


class Coefficient(BaseModel):
    """One line of the table, in the column's own units. What is not available is None."""

    name: str
    estimate: float | None
    standard_error: float | None = None
    lower: float | None = Field(None, description="Lower end of the 95% confidence interval.")
    upper: float | None = Field(None, description="Upper end of the 95% confidence interval.")
    p_value: float | None = Field(None, description="Two-sided, for a true value of zero.")
    note: str | None = Field(None, description="Why a figure is missing.")


def coefficient_table(document: ModelDocument) -> list[Coefficient]:
    """Wald intervals: Student's t if the document has degrees of freedom, else normal."""
    freedom, errors = document.degrees_of_freedom, document.standard_errors or {}
    reach, separated = _quantile(freedom), set(document.separated)
    table = []
    for name, estimate in (document.coefficients or {}).items():
        line = Coefficient(name=name, estimate=estimate)
        if name in document.dropped:
            line.estimate, line.note = estimate or None, f"dropped: {document.dropped[name]}"
        elif name in separated:
            line.note = "separates the outcome, so it has no finite estimate"
        elif (error := errors.get(name)) is not None:
            line.standard_error = error
            line.lower, line.upper = estimate - reach * error, estimate + reach * error
            line.p_value = _two_tails(abs(estimate) / error, freedom) if error else None
        table.append(line)
    return table


def _quantile(freedom: float | None) -> float:
    if not freedom:
        return NormalDist().inv_cdf(_UPPER_QUANTILE)
    from scipy.special import stdtrit

    return float(stdtrit(freedom, _UPPER_QUANTILE))


def _two_tails(statistic: float, freedom: float | None) -> float:
    if not freedom:
        return math.erfc(statistic / math.sqrt(2))
    from scipy.special import stdtr

    return 2 * float(stdtr(freedom, -statistic))
