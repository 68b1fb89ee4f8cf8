"""How far a run has come. With the cloud's arrays, it is all that resuming the run needs."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from tierfed.plan import Plan
from tierfed.runs import DataSummary
from tierfed.spec import Spec


class Progress(BaseModel):
    model_config = ConfigDict(frozen=True)

    spec: Spec
    stage: Literal["prepare", "calibrate", "train", "conclude", "done"] = "prepare"
    plan: Plan | None = None
    data: DataSummary | None = None
    # Rounds run so far. A round's objective is learnt one exchange later, so `measured` may lag.
    round: int = 0
    measured: int = 0
    objective: float | None = None
    converged: bool | None = None
    metrics: dict[str, float] = {}
    findings: dict[str, Any] = {}
    warnings: list[str] = []

    @property
    def next_round(self) -> int:
        """The round that the next exchange is stamped with; nodes start it from the one before."""
        return 0 if self.stage in ("prepare", "calibrate") else self.round + 1
