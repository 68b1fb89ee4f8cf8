"""`tierfed train`: starts a run on a cloud and follows it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tierfed.errors import CredentialsError, SpecError, TierfedError
from tierfed.spec import parse_spec
from tierfed_services.cli.following import check_out, conclude, follow
from tierfed_services.cli.options import Out
from tierfed_services.cli.spec_flags import with_spec_flags


@with_spec_flags
def train(
    fields: dict[str, Any],
    cloud: Annotated[
        str, typer.Option(envvar="TIERFED_CLOUD", metavar="URL", help="The cloud's address.")
    ] = "http://127.0.0.1:8000",
    out: Out = None,
    ca: Annotated[
        Path | None, typer.Option(envvar="TIERFED_CA", help="The federation's authority.crt.")
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(envvar="TIERFED_TOKEN_FILE", help="Holds the token, if not TIERFED_TOKEN."),
    ] = None,
    resume: Annotated[
        str | None,
        typer.Option(metavar="RUN", help="Follow this run instead, resuming it if it has stopped."),
    ] = None,
    if_first: Annotated[
        bool, typer.Option("--if-first", help="Do nothing if the cloud already has a run.")
    ] = False,
) -> None:
    """Start a run on a cloud and follow it. Ctrl-C cancels the run."""
    from tierfed.remote import Cloud

    if resume and fields:
        raise SpecError("a run resumes with the spec it had; leave out the spec's flags")
    spec = None if resume else parse_spec(fields)
    check_out(out)
    with Cloud(cloud, _read_token(token_file), ca=ca) as remote:
        if if_first and remote.runs():
            typer.echo("The cloud already has a run, so none was started.")
            return
        run = remote.run(resume) if resume else remote.start(spec)
        if run.state in ("failed", "cancelled"):
            run = remote.resume(run.id)
        typer.echo(f"Following run {run.id}", err=True)
        try:
            conclude(lambda: follow(remote, run), out)
        except KeyboardInterrupt:
            try:
                remote.cancel(run.id)
                typer.echo(f"Cancelled. To go on: tierfed train --resume {run.id}", err=True)
            except TierfedError as error:
                typer.echo(f"Run {run.id} was not cancelled: {error}", err=True)
            raise


def _read_token(path: Path | None) -> str | None:
    try:
        return path.read_text("utf-8-sig", errors="replace") if path else None
    except OSError as error:
        raise CredentialsError(f"cannot read the token from {path}: {error.strerror}") from None
