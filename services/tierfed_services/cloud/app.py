"""The cloud's service: the operator's API, and a parent to the edges."""

import os
import secrets
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, NoReturn, get_args

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from tierfed.credentials import files
from tierfed.errors import CredentialsError, StateError, TierfedError
from tierfed.nodes.cloud import CloudNode
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Certified, Trust
from tierfed.runs import RunState
from tierfed_services.cloud.api import api_router
from tierfed_services.cloud.dashboard.routes import dashboard_router
from tierfed_services.cloud.guard import OperatorGuard
from tierfed_services.link.observability import parent_metrics, probe_router
from tierfed_services.link.parent import NODE_SECURITY, link_router
from tierfed_services.link.server import logger, run_until_stopped, serve_http
from tierfed_services.link.settings import Settings


class _CloudApp(FastAPI):
    def openapi(self) -> dict[str, Any]:
        description = super().openapi()
        description["components"]["securitySchemes"]["node"] = NODE_SECURITY
        return description


def create_app(
    node: CloudNode, token: str, max_parameters: int, *, ready_when_joined: bool = False
) -> FastAPI:
    app = _CloudApp(
        title="tierfed",
        version=version("tierfed"),
        summary="Start and follow runs. The `links` routes are for edges, not for people.",
        docs_url=None,
        redoc_url=None,
        exception_handlers={RequestValidationError: _invalid, TierfedError: _refused},
    )
    app.add_middleware(OperatorGuard, token=token)
    app.include_router(api_router(node))
    app.include_router(link_router(node.roster, max_parameters))
    app.include_router(
        probe_router(
            lambda: not ready_when_joined or node.nodes().all_connected, lambda: _metrics(node)
        )
    )
    app.include_router(dashboard_router())
    return app


async def _invalid(request: Request, error: RequestValidationError) -> JSONResponse:
    # The input is left out: it may be huge, or a NaN that JSON cannot carry.
    found = [{key: each[key] for key in ("type", "loc", "msg")} for each in error.errors()[:50]]
    return JSONResponse({"detail": found}, 422)


async def _refused(request: Request, error: TierfedError) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, 507 if isinstance(error, StateError) else 409)


def _metrics(node: CloudNode) -> Iterator[Metric]:
    yield from parent_metrics(node.roster)
    yield CounterMetricFamily("tierfed_rounds", "Cloud rounds run", node.roster.counts["rounds"])
    runs = GaugeMetricFamily("tierfed_runs", "Runs in each state", labels=["state"])
    states = Counter(run.state for run in node.runs.values())
    for state in get_args(RunState):
        runs.add_metric([state], states[state])
    yield runs


def _operator_token(settings: Settings, trust: Trust) -> str:
    if token := os.environ.get("TIERFED_TOKEN", "").strip():
        if not (token.isascii() and token.isprintable()):
            raise CredentialsError("TIERFED_TOKEN must be printable ASCII, to fit in a header")
        return token
    if isinstance(trust, Certified) and (bundled := trust.bundle.operator_token()):
        return bundled
    path = settings.state / files.TOKEN
    if not path.exists():
        files.write(path, secrets.token_urlsafe(32).encode())
    logger.info("the operator's token is in %s", path)
    return path.read_text().strip()


def serve(settings: Settings, trust: Trust) -> NoReturn:
    listener = settings.open_socket()
    node = CloudNode(trust, Store(settings.state, "cloud", durable=True), settings.max_parameters)
    token = _operator_token(settings, trust)
    app = create_app(node, token, settings.max_parameters, ready_when_joined=settings.supervised)
    run_until_stopped(
        lambda: [node.serve(), serve_http(app, settings, trust, listener)],
        supervised=settings.supervised,
    )
