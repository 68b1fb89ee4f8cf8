"""`tierfed simulate`: a federation folder, trained in one process."""

from typing import TYPE_CHECKING, Any

from tierfed.spec import parse_spec
from tierfed_services.cli.following import check_out, conclude, progress_bar
from tierfed_services.cli.options import Folder, Models, Out
from tierfed_services.cli.spec_flags import with_spec_flags
from tierfed_services.cli.table_options import (
    DecimalOption,
    DelimiterOption,
    EncodingOption,
    SheetOption,
)

if TYPE_CHECKING:
    from tierfed.result import Result


@with_spec_flags
def simulate(
    fields: dict[str, Any],
    folder: Folder,
    out: Out = None,
    models: Models = None,
    encoding: EncodingOption = None,
    delimiter: DelimiterOption = None,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
) -> None:
    """Train on a federation folder in one process, with the code that the services run."""
    from tierfed.fitting import train_locally
    from tierfed.models.installed import parse_models
    from tierfed.tables.options import ReadOptions

    spec, installed = parse_spec(fields), parse_models(models or [])
    options = ReadOptions(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
    check_out(out)

    def train() -> "Result":
        with progress_bar() as show:
            return train_locally(folder, spec, installed, options, show)

    conclude(train, out)
