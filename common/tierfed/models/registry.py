"""Finds the family that a spec names."""

from tierfed.errors import SpecError
from tierfed.models.base import Family
from tierfed.models.glm import Linear, Logistic, Poisson

_BUILT_IN: dict[str, Family] = {"logistic": Logistic(), "linear": Linear(), "poisson": Poisson()}


def family_named(name: str) -> Family:
    if name not in _BUILT_IN:
        raise SpecError(f"model: no model is named {name!r}; use one of {', '.join(_BUILT_IN)}")
    return _BUILT_IN[name]
