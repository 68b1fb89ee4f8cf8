"""Runs and nodes as the REST API serves them; `run.json` holds a run."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from tierfed.spec import Spec

RunState = Literal["pending", "running", "completed", "failed", "cancelled"]


class Traffic(BaseModel):
    """Bytes of tasks and replies on one tier's links, before HTTP and TLS framing."""

    down: int = 0
    up: int = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(down=self.down + other.down, up=self.up + other.up)

    def __sub__(self, other: "Traffic") -> "Traffic":
        return Traffic(down=self.down - other.down, up=self.up - other.up)


class Round(BaseModel):
    round: int = Field(description="Counted from 1.")
    objective: float = Field(description="F at the model this round produced.")
    seconds: float = Field(0, description="The round's wall time at the cloud.")
    edge_seconds: float = Field(0, description="The part the slowest edge spent with its clients.")
    cloud_bytes: Traffic = Field(Traffic(), description="Between the cloud and all edges.")
    edge_bytes: Traffic = Field(Traffic(), description="Between all edges and their clients.")
    edges: int = Field(0, description="How many edges took part.")
    clients: int = Field(0, description="How many clients took part.")
    absent: list[str] = Field([], description="Participants that missed all or part of the round.")


class DataSummary(BaseModel):
    """Totals over all clients."""

    rows: int = Field(description="Rows trained on.")
    test_rows: int = Field(0, description="Rows held out.")
    rows_without_label: int = Field(0, description="Rows skipped because the label is missing.")
    missing_numbers: dict[str, int] = Field({}, description="Cells given the pooled mean.")


class Run(BaseModel):
    format_version: Literal[1] = 1
    id: str
    state: RunState = "pending"
    error: str | None = None
    spec: Spec = Field(description="The spec, with every value the run chose filled in.")
    created: datetime
    started: datetime | None = None
    finished: datetime | None = None
    converged: bool | None = Field(None, description="Whether the run met its tolerance.")
    warnings: list[str] = []
    waiting_for: list[str] = Field([], description="Nodes that hold the run up at present.")
    participants: dict[str, list[str]] = Field({}, description="Each edge and its clients.")
    data: DataSummary | None = None
    metrics: dict[str, float] = Field({}, description="Measured on the held-out rows.")
    has_model: bool = Field(False, description="Whether there is a model to download.")
    history: list[Round] = []

    @property
    def over(self) -> bool:
        return self.state not in ("pending", "running")


class ClientView(BaseModel):
    name: str
    connected: bool
    working: bool = Field(description="Whether it is taking part in the current run.")
    waited_for: bool = Field(description="Whether the current run is held up by its silence.")


class EdgeView(ClientView):
    clients: list[ClientView] = Field(description="Empty until the edge has first joined.")


class Nodes(BaseModel):
    edges: list[EdgeView]

    @property
    def all_connected(self) -> bool:
        return all(
            edge.clients and all(client.connected for client in edge.clients) for edge in self.edges
        )
