"""The client's service. It is for the data's owner: the federation never dials it."""

from importlib.metadata import version
from typing import Annotated, NoReturn

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Path, Request
from fastapi.responses import FileResponse
from pydantic import BaseModel

from tierfed.messages import RUN_ID_PATTERN
from tierfed.models.base import Source
from tierfed.nodes.client import ClientNode, Policy
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Trust
from tierfed_services.link.child import Parent, ParentLink
from tierfed_services.link.observability import child_metrics, probe_router
from tierfed_services.link.server import run_until_stopped, serve_http
from tierfed_services.link.settings import Settings, is_loopback


class Status(BaseModel):
    node: str
    connected: bool
    transport: str
    problem: str | None
    run: str | None
    round: int | None
    policy: Policy
    never_use: list[str]


async def _require_local_host(request: Request) -> None:
    # A web page could otherwise read these by pointing its own name at loopback.
    if not is_loopback(request.url.hostname or ""):
        raise HTTPException(403, "ask for localhost or 127.0.0.1")


def _owner_router(node: ClientNode, link: ParentLink, source: Source) -> APIRouter:
    router = APIRouter(tags=["owner"], dependencies=[Depends(_require_local_host)])

    @router.get("/status")
    async def status() -> Status:
        return Status(
            node=source.node,
            connected=node.child.connected,
            transport=link.transport,
            problem=node.child.problem,
            run=node.run,
            round=node.round,
            policy=node.policy,
            never_use=list(source.forbidden),
        )

    @router.get("/sent")
    async def runs_sent_to() -> list[str]:
        """The runs that this client has sent anything for, oldest first."""
        return node.sent.runs()

    @router.get("/sent/{run}", response_class=FileResponse)
    async def sent(run: Annotated[str, Path(pattern=RUN_ID_PATTERN)]) -> FileResponse:
        """The run's spec, then a line for each reply."""
        if not (path := node.sent.path_of(run)).is_file():
            raise HTTPException(404, f"nothing was sent for run {run}")
        return FileResponse(path, media_type="text/plain")

    return router


def serve(
    settings: Settings, trust: Trust, parent: Parent, source: Source, policy: Policy
) -> NoReturn:
    link = ParentLink(parent, trust, insecure=settings.insecure)
    listener = settings.open_socket()
    node = ClientNode(source, policy, link, trust, Store(settings.state, trust.identity.id))
    app = FastAPI(title="tierfed client", version=version("tierfed"), docs_url=None, redoc_url=None)
    app.include_router(
        probe_router(lambda: node.child.connected, lambda: child_metrics(node.child))
    )
    if is_loopback(listener.getsockname()[0]):
        app.include_router(_owner_router(node, link, source))
    run_until_stopped(
        lambda: [node.serve(), serve_http(app, settings, trust, listener)],
        supervised=settings.supervised,
    )
