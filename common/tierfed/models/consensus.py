"""How the cloud learns, through sums, a description that all clients should share.

The clients vote with digests; the winner's holders then add up its text. If the vote was split,
the text goes back down, and a client that differs refuses and says how.
"""

import hashlib
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from pydantic import ValidationError

from tierfed.errors import ProtocolError, SpecError
from tierfed.masking.union import fill_union, gather_union
from tierfed.tasks import Arrays, Children, Task

_MOST_BYTES = 2**20
_MOST_DIFFERENCES = 5


class Description(Protocol):
    def model_dump_json(self) -> str: ...

    @classmethod
    def model_validate_json(cls, json_data: str | bytes) -> Self: ...

    def differences(self, expected: Self) -> list[str]: ...


D = TypeVar("D", bound=Description)


async def agree(edges: Children, kind: str, values: dict[str, Any], form: type[D]) -> D:
    votes, _ = await gather_union(edges, Task(kind, values), expected=8)
    winner = max(votes, key=votes.__getitem__)
    sums = await edges.sum(Task(kind, values | {"wanted": winner}, precision="integer"))
    text = (sums["text"] // max(1, int(sums["holders"]))).astype(np.uint8).tobytes()
    if _digest(text) != winner:
        raise ProtocolError("the clients changed their model while agreeing on it; start again")
    if len(votes) > 1:
        expected = {"expected": text.decode(), "holders": votes[winner], "of": sum(votes.values())}
        await edges.sum(Task(kind, values | expected, precision="integer"))
        raise SpecError("the clients' models differ; install the same version at every client")
    return _parse(form, text)


def take_part(task: Task, name: str, mine: Description) -> Arrays:
    """A client's reply to a task from `agree`, about the model called `name`."""
    text, given = mine.model_dump_json().encode(), task.values
    if len(text) > _MOST_BYTES:
        raise SpecError(f"model {name!r} has too many arrays to list; join small ones")
    if "wanted" in given:
        holds = given["wanted"] == _digest(text)
        length = min(int(given["wanted"].partition(":")[0]), _MOST_BYTES)
        words = np.frombuffer(text if holds else bytes(length), np.uint8).astype(np.int64)
        return {"text": words, "holders": np.asarray(int(holds))}
    if "expected" in given:
        others = f"the one at {given['holders']} of the {given['of']} clients"
        require_same(name, mine, _parse(type(mine), given["expected"]), others)
        return {"holders": np.asarray(1)}
    return fill_union(task, {_digest(text): 1})


def require_same(name: str, mine: D, expected: D, others: str) -> None:
    if found := mine.differences(expected):
        rest = len(found) - _MOST_DIFFERENCES
        listed = "; ".join(found[:_MOST_DIFFERENCES]) + (f"; and {rest} more" if rest > 0 else "")
        raise SpecError(
            f"model {name!r} differs here from {others}: {listed}. "
            "Install the same version everywhere"
        )


def _digest(text: bytes) -> str:
    return f"{len(text)}:{hashlib.sha256(text).hexdigest()[:32]}"


def _parse(form: type[D], text: str | bytes) -> D:
    try:
        return form.model_validate_json(text)
    except ValidationError:
        raise ProtocolError(
            "the model's description cannot be read; run the same tierfed on every node"
        ) from None
