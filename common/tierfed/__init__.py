"""Hierarchical federated learning: the pooled model from masked sums.

The names below, and `tierfed.torch.TorchModel`, are the whole public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tierfed.errors import TierfedError
    from tierfed.fitting import fit
    from tierfed.models.trainable import Batch, Dataset, Setup, Trainable
    from tierfed.remote import Cloud
    from tierfed.result import Result, RunFailed
    from tierfed.runs import Run
    from tierfed.saved.coefficients import Coefficient
    from tierfed.saved.model import Model
    from tierfed.spec import Spec

__all__ = [
    "Batch",
    "Cloud",
    "Coefficient",
    "Dataset",
    "Model",
    "Result",
    "Run",
    "RunFailed",
    "Setup",
    "Spec",
    "TierfedError",
    "Trainable",
    "fit",
]

# Loaded on first use, so that a service imports only what it runs.
_HOMES = {
    "Batch": "models.trainable",
    "Cloud": "remote",
    "Coefficient": "saved.coefficients",
    "Dataset": "models.trainable",
    "Model": "saved.model",
    "Result": "result",
    "Run": "runs",
    "RunFailed": "result",
    "Setup": "models.trainable",
    "Spec": "spec",
    "TierfedError": "errors",
    "Trainable": "models.trainable",
    "fit": "fitting",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'tierfed' has no attribute {name!r}")
        return getattr(import_module(f"tierfed.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
