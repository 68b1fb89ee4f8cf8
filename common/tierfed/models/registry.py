"""Finds the family that a spec names."""

from tierfed.models.base import Family
from tierfed.models.custom import Custom
from tierfed.models.glm import Linear, Logistic, Poisson
from tierfed.models.mlp import Mlp
from tierfed.models.softmax import Softmax

_BUILT_IN: dict[str, Family] = {
    "logistic": Logistic(),
    "linear": Linear(),
    "poisson": Poisson(),
    "softmax": Softmax(),
    "mlp": Mlp(),
}


def family_named(name: str) -> Family:
    """Any other name is for the clients to find among the models that they have installed."""
    return _BUILT_IN.get(name, Custom())
