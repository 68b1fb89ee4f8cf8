"""A client's side of a model that its owner installed."""

import zlib
from functools import cached_property
from typing import Any, Self, get_args

import numpy as np
from pydantic import BaseModel, field_validator

from tierfed.errors import PolicyError, SpecError
from tierfed.models.base import Learner, Source
from tierfed.models.consensus import require_same, take_part
from tierfed.models.datasets import Subset, TableRows, read_dataset
from tierfed.models.installed import install, users_code
from tierfed.models.layout import Dtype, Outcome, ParameterLayout
from tierfed.models.learner import TrainableLearner
from tierfed.models.planning import layout_of, setup_for, shape_of
from tierfed.models.tabular import TabularLocal
from tierfed.models.trainable import Setup, Trainable
from tierfed.plan import Plan
from tierfed.spec import Spec, parse_spec
from tierfed.tasks import Arrays, Task

_SETTINGS = (
    *("rounds", "iterations", "local_steps", "iterations_growth", "batch_size"),
    *("learning_rate", "sigma_edge", "sigma_client"),
)


class Traits(BaseModel):
    """What the cloud must know of a model before the data is looked at."""

    tables: bool
    outcome: Outcome
    settings: dict[str, Any]

    @field_validator("settings")
    @classmethod
    def _suit_a_spec(cls, settings: dict[str, Any]) -> dict[str, Any]:
        if unknown := settings.keys() - set(_SETTINGS):
            raise SpecError(
                f"a model's settings may hold {', '.join(_SETTINGS)}, but not {min(unknown)!r}"
            )
        spec = parse_spec({"label": "any", **settings})
        return {name: getattr(spec, name) for name in sorted(settings)}

    def differences(self, expected: Self) -> list[str]:
        reads = "tables" if self.tables else "its own data"
        found = [f"it reads {reads}, unlike the others"] if self.tables != expected.tables else []
        if self.outcome != expected.outcome:
            found.append(f"its outcome is {self.outcome!r}, not {expected.outcome!r}")
        if self.settings != expected.settings:
            found.append(f"its settings are {self.settings}, not {expected.settings}")
        return found


def build(name: str, model: Trainable, setup: Setup) -> tuple[ParameterLayout, Arrays]:
    with users_code(name, "making its initial parameters"):
        arrays = {key: np.asarray(value) for key, value in model.initial_parameters(setup).items()}
        for key, array in arrays.items():
            floating = array.dtype.kind == "f"
            if array.dtype.name not in get_args(Dtype) or not (floating or key in model.buffers):
                raise SpecError(f"model {name!r}: {key!r} is {array.dtype}; make it a float array")
        if not any(array.size for key, array in arrays.items() if key not in model.buffers):
            raise SpecError(f"model {name!r} has no parameter to train")
        return model._layout(arrays), arrays


class CustomLocal:
    def __init__(self, spec: Spec, source: Source) -> None:
        self._spec = spec
        self._source = source
        self._name = spec.model
        self._model = install(spec.model, source.models)
        self._built: dict[tuple[int, int], tuple[ParameterLayout, Arrays]] = {}
        if self._model.outcome not in get_args(Outcome):
            raise SpecError(f"model {self._name!r}: outcome must be one of {get_args(Outcome)}")
        if source.forbidden and not self._model._reads_tables():
            raise PolicyError(
                f"model {self._name!r} reads its own data, so this client cannot keep its "
                "forbidden columns from it; use a model of tables, or lift the rule"
            )

    def answer(self, task: Task) -> Arrays:
        model = self._model
        if task.kind == "model.traits":
            traits = Traits(
                tables=model._reads_tables(), outcome=model.outcome, settings=dict(model.settings)
            )
            return take_part(task, self._name, traits)
        if task.kind == "model.rows":
            train, test = self._own_data
            return {"rows": np.asarray(len(train)), "test_rows": np.asarray(len(test))}
        if task.kind not in ("model.layout", "model.start"):
            return self._table.answer(task)
        layout, arrays = self._build(*task.values["shape"])
        if task.kind == "model.layout":
            return take_part(task, self._name, layout)
        return _start(layout, arrays)

    def learner(self, plan: Plan) -> Learner:
        # A client that restarts, or joins late, has had no part in the agreement.
        layout, _ = self._build(*shape_of(plan.encoding))
        self._built = {}
        require_same(self._name, layout, layout_of(plan), "the one that the run began with")
        if plan.encoding is not None:
            return self._table.learner(plan)
        return TrainableLearner(self._model, plan, self._source.node, *self._own_data)

    def _build(self, features: int, classes: int) -> tuple[ParameterLayout, Arrays]:
        # The shape changes if the agreement starts over without a client that had its own levels.
        if (features, classes) not in self._built:
            setup = setup_for(self._spec.seed, features, classes)
            self._built = {(features, classes): build(self._name, self._model, setup)}
        return self._built[features, classes]

    @cached_property
    def _table(self) -> TabularLocal:
        return TabularLocal(
            self._spec,
            self._source,
            lambda plan, *parts: TrainableLearner(
                self._model, plan, self._source.node, *(TableRows(rows, plan) for rows in parts)
            ),
        )

    @cached_property
    def _own_data(self) -> tuple[Subset, Subset]:
        """The training and the held-out rows."""
        with users_code(self._name, "reading its data"):
            data = read_dataset(self._model, self._source.data)
            rows = len(data)
        random = np.random.default_rng([self._spec.seed, zlib.crc32(self._source.node.encode())])
        held = random.permutation(rows) < min(round(self._spec.test_fraction * rows), rows - 1)
        return Subset(data, np.flatnonzero(~held)), Subset(data, np.flatnonzero(held))


def _start(layout: ParameterLayout, arrays: Arrays) -> Arrays:
    w = layout.pack(arrays)
    lengths = [np.linalg.norm(w[place].astype(np.float64)) for _, place in layout.places()]
    reply = {"w": w, "lengths": np.array(lengths, w.dtype), "clients": np.asarray(1.0)}
    if (buffers := layout.pack(arrays, buffers=True)).size:
        reply["buffers"] = buffers
    return reply
