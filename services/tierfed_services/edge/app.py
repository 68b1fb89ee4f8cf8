"""The edge's service: a parent to its clients, and a child of the cloud."""

from importlib.metadata import version
from itertools import chain
from typing import NoReturn

from fastapi import FastAPI

from tierfed.nodes.edge import EdgeNode
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Trust
from tierfed_services.link.child import Parent, ParentLink
from tierfed_services.link.observability import child_metrics, parent_metrics, probe_router
from tierfed_services.link.parent import link_router
from tierfed_services.link.server import run_until_stopped, serve_http
from tierfed_services.link.settings import Settings


def create_app(node: EdgeNode, max_parameters: int) -> FastAPI:
    app = FastAPI(title="tierfed edge", version=version("tierfed"), openapi_url=None)
    app.include_router(link_router(node.roster, max_parameters))
    app.include_router(
        probe_router(
            lambda: True, lambda: chain(parent_metrics(node.roster), child_metrics(node.child))
        )
    )
    return app


def serve(settings: Settings, trust: Trust, parent: Parent) -> NoReturn:
    link = ParentLink(parent, trust, insecure=settings.insecure)
    listener = settings.open_socket()
    node = EdgeNode(link, trust, Store(settings.state, trust.identity.id), settings.max_parameters)
    app = create_app(node, settings.max_parameters)
    run_until_stopped(
        lambda: [node.serve(), serve_http(app, settings, trust, listener)],
        supervised=settings.supervised,
    )
