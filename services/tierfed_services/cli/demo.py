"""`tierfed demo`: real services on loopback, trained on Adult."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tierfed.spec import Spec, parse_spec
from tierfed_services.cli.following import check_out, conclude, follow
from tierfed_services.cli.options import Out
from tierfed_services.cli.spec_flags import with_spec_flags
from tierfed_services.cli.up import Port, exit_on_sigterm, stay_up

if TYPE_CHECKING:
    from tierfed_services.local import LocalFederation

_EDGES, _CLIENTS = 3, 4
_COMPARED_ROUNDS = 40


@with_spec_flags
def demo(
    fields: dict[str, Any],
    out: Out = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Compare three algorithms, and keep the dashboard up.")
    ] = False,
    port: Port = 0,
) -> None:
    """Start a cloud, edges and clients on loopback, train on the Adult census table, and stop."""
    from tierfed.tables.adult import adult_frame
    from tierfed.tables.folders import find_tables
    from tierfed.tables.splitting import split_frame, write_federation
    from tierfed_services.local import LocalFederation

    spec = parse_spec({"label": "income"} | fields)
    check_out(out)
    parts = split_frame(adult_frame(), edges=_EDGES, clients=_CLIENTS, by="sorted", label="income")
    typer.echo(
        f"Adult, sorted by income over {_EDGES} edges of {_CLIENTS} clients, "
        "so that two edges see one class only.",
        err=True,
    )
    exit_on_sigterm()
    with tempfile.TemporaryDirectory(prefix="tierfed-demo-") as scratch:
        write_federation(parts, Path(scratch, "tables"))
        tables = find_tables(Path(scratch, "tables"))
        with LocalFederation(tables, Path(scratch, "state"), port=port) as federation:
            federation.wait_until_ready()
            with federation.cloud() as cloud:
                conclude(lambda: follow(cloud, cloud.start(spec), federation.tend), out)
            if serve:
                with suppress(KeyboardInterrupt):
                    _compare_and_serve(federation, spec)


def _compare_and_serve(federation: "LocalFederation", spec: Spec) -> None:
    with federation.cloud() as cloud:
        for algorithm in ("hierf2admm", "hierfed"):
            typer.echo(f"Training {algorithm} for comparison.", err=True)
            run = cloud.start(spec, algorithm=algorithm, rounds=_COMPARED_ROUNDS, tolerance=0)
            follow(cloud, run, federation.tend)
    # A fragment is never sent to a server, so the token stays out of logs.
    typer.echo(f"Dashboard: {federation.url}/#token={federation.token}")
    typer.echo("Ctrl-C stops everything.")
    stay_up(federation)
