"""The one seam: a parent hands its children a task and learns only the sum of their replies."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, Array]
Precision: TypeAlias = Literal["integer", "single", "double", "wide"]


@dataclass(slots=True)
class Task:
    """What every child of one parent is asked to compute.

    Children reply with arrays of the same names and shapes; a scalar is an array of shape ().
    `precision` picks the ring they are summed in (see `masking.rings`). Sums come back as int64
    for "integer" and as float64 otherwise.
    """

    kind: str
    values: dict[str, Any] = field(default_factory=dict)
    arrays: Arrays = field(default_factory=dict)
    precision: Precision = "double"
    # Whether the round ends with this task, so that a client must save its state first.
    last: bool = True
    # Set on the way out. Round 0 is the preparation; iterations count from 0 in each round.
    round: int = 0
    iteration: int = 0


class Children(Protocol):
    """A parent's view of its edges or clients."""

    @property
    def size(self) -> int:
        """How many children the next task goes to."""

    async def sum(self, task: Task) -> Arrays:
        """Raises a `TierfedError` that names the child if one refuses the task."""
