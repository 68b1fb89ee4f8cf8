"""The services' own nodes, with real credentials, over in-memory links that keep every byte."""

import asyncio
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tierfed.credentials.authority import bundle_folder, ensure_federation
from tierfed.credentials.bundle import Bundle
from tierfed.models.base import Source
from tierfed.nodes.client import ClientNode, Policy
from tierfed.nodes.cloud import CloudNode
from tierfed.nodes.edge import EdgeNode
from tierfed.nodes.roster import Roster
from tierfed.nodes.store import Store
from tierfed.nodes.trust import Certified
from tierfed.runs import Run
from tierfed.saved.document import ModelDocument
from tierfed.spec import Spec
from tierfed.wire import Packet


class Message(NamedTuple):
    child: str
    data: bytes


@dataclass
class Transcript:
    """All that one parent received and sent, in order."""

    received: list[Message] = field(default_factory=list)
    sent: list[Message] = field(default_factory=list)

    def hear(self, child: str, data: bytes) -> None:
        self.received.append(Message(child, data))


@dataclass(frozen=True)
class Recording:
    run: Run
    model: ModelDocument | None
    # By parent: "cloud", or an edge's name.
    transcripts: dict[str, Transcript]


@dataclass(frozen=True)
class _Link:
    child: str
    roster: Roster
    transcript: Transcript

    async def call(self, packet: Packet) -> bytes:
        # Without this, a child whose answers are always ready would starve the other nodes.
        await asyncio.sleep(0)
        answer = bytes(await self.roster.respond(self.roster.accept(self.child, bytes(packet))))
        self.transcript.sent.append(Message(self.child, answer))
        return answer


async def record_run(
    sources: Mapping[str, Mapping[str, Source]], spec: Spec, policy: Policy, folder: Path
) -> Recording:
    """Takes one run to its end. Credentials and state go under `folder`."""
    credentials = folder / "credentials"
    ensure_federation(credentials, {edge: list(clients) for edge, clients in sources.items()})
    transcripts = {parent: Transcript() for parent in ("cloud", *sources)}
    with ExitStack() as stores:

        def belongings(node: str) -> tuple[Certified, Store]:
            store = stores.enter_context(closing(Store(bundle_folder(folder, node), node)))
            return Certified(Bundle.load(bundle_folder(credentials, node))), store

        cloud = CloudNode(*belongings("cloud"))
        cloud.roster.tap = transcripts["cloud"].hear
        nodes: list[CloudNode | EdgeNode | ClientNode] = [cloud]
        for name, clients in sources.items():
            edge = EdgeNode(_Link(name, cloud.roster, transcripts["cloud"]), *belongings(name))
            edge.roster.tap = transcripts[name].hear
            nodes.append(edge)
            for client, source in clients.items():
                link = _Link(client, edge.roster, transcripts[name])
                nodes.append(ClientNode(source, policy, link, *belongings(f"{name}/{client}")))

        run = cloud.submit(spec)
        async with asyncio.TaskGroup() as group:
            serving = [group.create_task(node.serve()) for node in nodes]
            while not run.over:
                await asyncio.sleep(0.01)
            for task in serving:
                task.cancel()
        model = cloud.ledger.model(run)[0] if run.has_model else None
        return Recording(cloud.view(run), model, transcripts)
