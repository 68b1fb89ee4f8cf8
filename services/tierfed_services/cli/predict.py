"""`tierfed predict`: a saved model's predictions for a table, as CSV."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tierfed_services.cli.options import Models
from tierfed_services.cli.summary import printable
from tierfed_services.cli.table_options import (
    DecimalOption,
    DelimiterOption,
    EncodingOption,
    SheetOption,
)

if TYPE_CHECKING:
    from tierfed.tasks import Array

_BLOCK = 10_000
# A lone sign is no formula, and neither is a number.
_FORMULA = re.compile(r"(?![+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\Z|[+-]+\Z)\s*[=+\-@]")


def predict(
    out: Annotated[Path, typer.Argument(help="The folder that --out named, or its model.json.")],
    file: Annotated[Path, typer.Argument(help="A table with the model's columns.")],
    models: Models = None,
    encoding: EncodingOption = None,
    delimiter: DelimiterOption = None,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
) -> None:
    """Write a prediction for each row of FILE, as CSV on standard output.

    A classifier gives the likeliest class and each class's probability; other models, the mean.
    """
    from tierfed.models.installed import parse_models
    from tierfed.saved.model import Model
    from tierfed.saved.prediction import Predictor
    from tierfed.tables.options import ReadOptions

    options = ReadOptions(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
    model = Model.load(out)
    predictor = Predictor(model.document, model.parameters, parse_models(models or []))
    outputs, notes = predictor.outputs(file, options)
    for note in notes:
        typer.echo(f"note: {printable(note)}", err=True)
    if predictor.classifies and outputs.ndim == 2:
        lines = _classes(outputs, model.document.classes or list(map(str, range(outputs.shape[1]))))
    else:
        lines = _numbers((outputs.argmax(1) if predictor.classifies else outputs), len(outputs))
    # As bytes, so that the file is UTF-8 whatever the locale.
    sys.stdout.buffer.writelines(f"{line}\n".encode() for line in lines)
    sys.stdout.buffer.flush()


def _classes(probabilities: "Array", classes: list[str]) -> Iterator[str]:
    yield ",".join(["prediction", *(_cell(f"probability_{name}") for name in classes)])
    cells = list(map(_cell, classes))
    for row in _rows(probabilities):
        yield ",".join([cells[row.index(max(row))], *map(repr, row)])


def _numbers(outputs: "Array", rows: int) -> Iterator[str]:
    outputs = outputs.reshape(rows, -1)
    yield ",".join(["prediction", *(f"prediction_{i + 1}" for i in range(1, outputs.shape[1]))])
    for row in _rows(outputs):
        yield ",".join(map(repr, row))


def _rows(matrix: "Array") -> Iterator[list[float]]:
    for start in range(0, len(matrix), _BLOCK):
        yield from matrix[start : start + _BLOCK].tolist()


def _cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running the text, wherever it splits the line."""
    text = ";".join(f"'{p}" if _FORMULA.match(p) else p for p in printable(text).split(";"))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;]', text) else text
