"""Many clients in one process, for `tierfed up`. Each has its own identity, state and link."""

import sys
from pathlib import Path
from typing import NoReturn

from pydantic import BaseModel

from tierfed.credentials.bundle import Bundle
from tierfed.errors import TierfedError
from tierfed.models.base import Source
from tierfed.nodes.client import ClientNode, Policy
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Certified
from tierfed.tables.options import ReadOptions
from tierfed_services.link.child import Parent, ParentLink
from tierfed_services.link.observability import configure_logs
from tierfed_services.link.server import allow_many_descriptors, run_until_stopped


class Guest(BaseModel):
    data: Path
    credentials: Path
    state: Path
    parent: Parent


class Hosting(BaseModel):
    guests: list[Guest]
    policy: Policy
    options: ReadOptions
    models: dict[str, str]


def serve(hosting: Hosting) -> NoReturn:
    allow_many_descriptors()
    nodes = []
    for guest in hosting.guests:
        trust = Certified(Bundle.load(guest.credentials))
        source = Source(trust.identity.id, guest.data, hosting.options, models=dict(hosting.models))
        link, store = ParentLink(guest.parent, trust), Store(guest.state, trust.identity.id)
        nodes.append(ClientNode(source, hosting.policy, link, trust, store))
    run_until_stopped(lambda: [node.serve() for node in nodes], supervised=True)


if __name__ == "__main__":
    configure_logs("clients", "json")
    try:
        serve(Hosting.model_validate_json(Path(sys.argv[1]).read_bytes()))
    except TierfedError as error:
        sys.exit(f"error: {error}")
