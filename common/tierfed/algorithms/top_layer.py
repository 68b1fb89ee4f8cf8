"""How the cloud and the edges combine the edges' models: by averaging, or by ADMM.

Multipliers on both layers are kept as u = π/σ. Then σ·w + π is σ·(w + u), and σ cancels in the
parent's average, which keeps replies at the model's own scale and suits a fixed-point sum.
"""

from typing import Protocol

import numpy as np

from tierfed.tasks import Array, Arrays


class TopLayer(Protocol):
    def anchor(self, state: Arrays, w: Array) -> Array | None:
        """At an edge, before its iterations: where the layer pulls its clients' models to."""

    def reply(self, state: Arrays, w: Array, w_c: Array, weight: float | None) -> Arrays:
        """At an edge, after its iterations. The cloud divides Σ"model" by Σ"weight"."""


class AveragingTop:
    """HierFed: w = Σ D_c·w_c / D."""

    def anchor(self, state: Arrays, w: Array) -> None:
        return None

    def reply(self, state: Arrays, w: Array, w_c: Array, weight: float | None) -> Arrays:
        return weighted(w_c, weight)


class AdmmTop:
    """HierFADMM and HierF2ADMM: π_c += σ_c·(w_c − w), then w = Σ(σ_c·w_c + π_c) / Σσ_c."""

    def anchor(self, state: Arrays, w: Array) -> Array:
        """π_c + σ_c·(v − w) is σ_c·(v − anchor)."""
        return w - state["multiplier"] if "multiplier" in state else w

    def reply(self, state: Arrays, w: Array, w_c: Array, weight: float | None) -> Arrays:
        w_c += raise_multiplier(state, w_c, w)
        return weighted(w_c, weight)


def raise_multiplier(state: Arrays, own: Array, parents: Array) -> Array:
    """u += own − parent's model."""
    multiplier: Array = own - parents
    if "multiplier" in state:
        multiplier += state["multiplier"]
    state["multiplier"] = multiplier
    return multiplier


def weighted(model: Array, weight: float | Array | None) -> Arrays:
    """A child's part of an average, written over `model`. Without a weight, all count alike."""
    if weight is not None:
        model *= weight
    return {"model": model, "weight": np.asarray(1.0 if weight is None else weight)}
