"""Training in one process, for a person who holds all the tables."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tierfed.credentials.identity import Identity
from tierfed.errors import DataError
from tierfed.models.installed import BUILT_IN
from tierfed.result import Result, result_of
from tierfed.runs import Run
from tierfed.saved.export import export_model
from tierfed.saved.model import Model
from tierfed.simulation import simulate, sources_of
from tierfed.spec import Spec, merge_spec
from tierfed.tables.folders import find_tables
from tierfed.tables.options import ReadOptions


def fit(
    data: str | os.PathLike[str] | Mapping[str, Mapping[str, object]],
    spec: Spec | Mapping[str, Any] | None = None,
    *,
    models: Mapping[str, object] | None = None,
    **fields: Any,
) -> Result:
    """Trains on a federation folder, or on `{edge: {client: frame or path}}`.

    Keywords are spec fields, and override `spec`: `fit(folder, label="income", l2=0)`.
    `models` gives models of your own by name. A run that fails raises `RunFailed`.
    """
    return train_locally(data, merge_spec(spec, fields), models or {}, ReadOptions())


def train_locally(
    data: str | os.PathLike[str] | Mapping[str, Mapping[str, object]],
    spec: Spec,
    models: Mapping[str, object],
    options: ReadOptions,
    watch: Callable[[Run], None] = lambda _: None,
) -> Result:
    if isinstance(data, str | os.PathLike):
        data = find_tables(Path(data), any_file=spec.model not in BUILT_IN)
    tables = _nested(data)
    sources = sources_of(tables, models=dict(models), options=options)
    simulation = simulate(sources, spec, lambda so_far: watch(so_far.run))
    model = None
    if simulation.run.has_model:
        model = Model(*export_model(simulation.progress, simulation.state), models=models)
    detail = simulation.error.local_detail if simulation.error else ""
    return result_of(simulation.run, model, detail)


def _nested(data: object) -> Mapping[str, Mapping[str, object]]:
    edges = data if isinstance(data, Mapping) else {}
    if not edges or not all(isinstance(c, Mapping) and c for c in edges.values()):
        raise DataError(
            "data must be a federation folder, or {edge: {client: frame or path}} "
            "with at least one client under each edge"
        )
    tables: dict[str, dict[str, object]] = {}
    for edge in sorted(edges, key=str):
        for client in sorted(edges[edge], key=str):
            item = edges[edge][client]
            name = Identity.of_client(str(edge), str(client)).name
            if name in tables.get(str(edge), {}):
                raise DataError(f"two clients of edge {edge} are named {name!r}; rename one")
            path = isinstance(item, str | os.PathLike)
            tables.setdefault(str(edge), {})[name] = Path(item) if path else item
    return tables
