"""How the cloud and the edges combine the edges' models: by averaging, or by ADMM."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tierfed.tasks import Array, Arrays


@dataclass(frozen=True)
class Pull:
    """The top layer's term in an edge's gradient, π_c + σ_c·(v − w), as offset + sigma·v."""

    offset: Array
    sigma: float


class TopLayer(Protocol):
    def pull(self, state: Arrays, w: Array, sigma: float) -> Pull | None:
        """At an edge, before its iterations."""

    def reply(self, state: Arrays, w: Array, w_c: Array, sigma: float, rows: float) -> Arrays:
        """At an edge, after its iterations. The cloud divides Σ"model" by Σ"weight"."""


class AveragingTop:
    """HierFed: w = Σ D_c·w_c / D."""

    def pull(self, state: Arrays, w: Array, sigma: float) -> None:
        return None

    def reply(self, state: Arrays, w: Array, w_c: Array, sigma: float, rows: float) -> Arrays:
        return {"model": rows * w_c, "weight": np.asarray(rows)}


class AdmmTop:
    """HierFADMM and HierF2ADMM: π_c += σ_c·(w_c − w), then w = Σ(σ_c·w_c + π_c) / Σσ_c.

    All edges have the same σ_c, so it is divided out of each reply. That keeps replies at the
    model's own scale, which suits a fixed-point sum.
    """

    def pull(self, state: Arrays, w: Array, sigma: float) -> Pull:
        return Pull(state.get("multiplier", 0) - sigma * w, sigma)

    def reply(self, state: Arrays, w: Array, w_c: Array, sigma: float, rows: float) -> Arrays:
        state["multiplier"] = state.get("multiplier", 0) + sigma * (w_c - w)
        return {"model": w_c + state["multiplier"] / sigma, "weight": np.asarray(1.0)}
