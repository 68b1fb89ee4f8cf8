"""Applies a saved model to new rows."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tierfed.errors import DataError, SpecError
from tierfed.models.consensus import require_same
from tierfed.models.custom_local import build
from tierfed.models.datasets import inputs_of, pieces, read_dataset
from tierfed.models.installed import install, users_code
from tierfed.models.mlp import perceptron_of
from tierfed.models.planning import setup_for, shape_of
from tierfed.models.softmax import log_probabilities
from tierfed.models.trainable import Trainable
from tierfed.saved.document import REGRESSIONS, ModelDocument
from tierfed.saved.units import in_design_units
from tierfed.tables.encoding import Encoding
from tierfed.tables.options import ReadOptions
from tierfed.tasks import Array, Arrays

if TYPE_CHECKING:
    from tierfed.tables.design import Design


def rebuild(document: ModelDocument, models: Mapping[str, object]) -> Trainable:
    """The user's model as the run built it. The file gives its name, never a place to import."""
    name = document.model
    model = install(name, models)
    layout, _ = build(name, model, setup_for(document.seed, *shape_of(document.encoding)))
    assert document.layout is not None
    require_same(name, layout, document.layout, "the one that was trained")
    return model


class Predictor:
    def __init__(
        self, document: ModelDocument, parameters: Arrays, models: Mapping[str, object]
    ) -> None:
        layout = document.layout
        self.classifies = layout.outcome == "classes" if layout else document.model == "logistic"
        self._document = document
        self._parameters = parameters
        if layout and document.model != "softmax":
            built_in = document.model == "mlp"
            self._model = perceptron_of(layout) if built_in else rebuild(document, models)

    def outputs(self, data: object, options: ReadOptions | None = None) -> tuple[Array, list[str]]:
        """Each row's probabilities or expected label, and notes on cells the model never saw."""
        if isinstance(data, str | os.PathLike):
            data = Path(data)
        if (encoding := self._document.encoding) is None:
            return self._of_own_data(data), []
        from tierfed.tables.encoder import encode_features
        from tierfed.tables.reading import read_table, table_from_frame

        options = replace(options or ReadOptions(), keep_empty_rows=True)
        table = read_table(data, options) if isinstance(data, Path) else table_from_frame(data)
        design, notes = encode_features(table, encoding)
        with np.errstate(all="ignore"):
            outputs = self._of_design(design, encoding)
        if len(beyond := np.flatnonzero(~np.isfinite(outputs.reshape(design.rows, -1)).all(1))):
            raise DataError(
                f"the prediction for {table.line_word} {table.lines[beyond[0]]} is not finite; "
                "check that row's numbers and their units"
            )
        return outputs, notes

    def _of_design(self, design: "Design", encoding: Encoding) -> Array:
        document = self._document
        if document.model in REGRESSIONS:
            eta = design.matvec(in_design_units(encoding, document.coefficients or {}))
            if document.model == "logistic":
                return np.asarray(1 / (1 + np.exp(np.column_stack([eta, -eta]))))
            return np.exp(eta) if document.model == "poisson" else eta
        if document.model == "softmax":
            return np.asarray(np.exp(log_probabilities(design.matvec(self._parameters["weight"]))))
        assert document.layout is not None
        dtype = document.layout.dtype
        outputs = np.concatenate(
            [
                self._predict(inputs_of(design.take(rows), encoding, dtype))
                for rows in pieces(design.rows)
            ]
        )
        if self.classifies and outputs.shape != (design.rows, len(encoding.classes)):
            raise SpecError(
                f"model {document.model!r}: predict must give a probability for each class, "
                'unless its outcome is "number" or "other"'
            )
        return outputs[:, 0] if outputs.shape[1:] == (1,) else outputs

    def _of_own_data(self, data: object) -> Array:
        if not isinstance(data, Path):
            return self._predict(data)
        with users_code(self._document.model, "reading its data"):
            dataset, random = read_dataset(self._model, data), np.random.default_rng(0)
            batches = (dataset.take(rows, random)[0] for rows in pieces(len(dataset)))
            return np.concatenate([self._predict(inputs) for inputs in batches])

    def _predict(self, inputs: object) -> Array:
        with users_code(self._document.model, "predicting"):
            return np.asarray(self._model.predict(self._parameters, inputs))
