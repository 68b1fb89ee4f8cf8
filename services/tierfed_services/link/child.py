"""A child's connection to its parent: a WebSocket where the path allows one, else HTTP."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException

from tierfed.errors import CredentialsError, PolicyError, ProtocolError, SpecError
from tierfed.nodes import timing
from tierfed.nodes.child import LinkError
from tierfed.nodes.trust import Certified, Trust
from tierfed.wire import MEDIA_TYPE, Packet
from tierfed_services.link import routes
from tierfed_services.link.proofs import prove
from tierfed_services.link.settings import Transport, is_loopback

_ANSWER_SECONDS = timing.HOLD + 11
# A parent leaves a large body unread until it has room for it.
_TIMEOUT = httpx.Timeout(_ANSWER_SECONDS, write=120)
_SECONDS_BETWEEN_UPGRADES = 60


@dataclass(frozen=True)
class Parent:
    url: str
    # A file or "system", where an ingress presents a certificate of its own.
    authority: str | None = None
    transport: Transport = "auto"


@cache
def _tls_context(authority: str) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=None if authority == "system" else authority)
    except OSError as error:
        raise CredentialsError(f"cannot read certificates from {authority}: {error}") from None


@cache
def _tls_context_for(pem: str) -> ssl.SSLContext:
    # Keyed by content, so that the clients of one process share it: building one is slow.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if pem:
        context.load_verify_locations(cadata=pem)
    return context


class ParentLink:
    def __init__(self, parent: Parent, trust: Trust, *, insecure: bool = False) -> None:
        self._url = _checked_url(parent.url, insecure)
        self._trust = trust
        self._parent = parent
        secure = self._url.scheme == "https"
        if secure and (parent.authority or not isinstance(trust, Certified)):
            self._tls = _tls_context(parent.authority or "system")
        else:
            own = trust.bundle.authority_file if secure and isinstance(trust, Certified) else None
            self._tls = _tls_context_for(Path(own).read_text() if own else "")
        self._http: httpx.AsyncClient | None = None
        self._socket: ClientConnection | None = None
        self._socket_answers = 0
        self._proof: str | None = None
        self._parents_certificate: bytes | None = None
        self._next_upgrade = 0.0
        self._large = False

    @property
    def transport(self) -> str:
        return "websocket" if self._socket else "http"

    async def call(self, packet: Packet) -> bytes | bytearray:
        try:
            if self._proof is None:
                self._proof = await self._answer_challenge()
            self._check_parent()
            if not self._large and packet.size <= routes.LARGEST_FRAME:
                if self._socket is None and self._parent.transport == "auto":
                    await self._upgrade(self._proof)
                if self._socket is not None and (answer := await self._send(self._socket, packet)):
                    return answer
            return await self._post(packet, self._proof)
        except (httpx.HTTPError, OSError, LinkError, CredentialsError) as error:
            # The parent may have restarted, with a new challenge.
            await self.close()
            reason = str(error) or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in reason:
                reason += "; check --parent's host name, and --parent-ca if there is an ingress"
            raise LinkError(f"{self._url}: {reason}") from None

    async def close(self) -> None:
        self._proof = None
        self._drop_socket()
        await self._close_http()

    def _drop_socket(self) -> None:
        if self._socket is not None:
            self._socket.transport.abort()
            self._socket = None

    async def _close_http(self) -> None:
        if self._http is not None:
            http, self._http = self._http, None
            await http.aclose()

    def _client(self) -> httpx.AsyncClient:
        self._http = self._http or httpx.AsyncClient(
            base_url=self._url,
            verify=self._tls,
            timeout=_TIMEOUT,
            trust_env=not is_loopback(self._url.host),
        )
        return self._http

    async def _answer_challenge(self) -> str:
        async with self._client().stream("GET", routes.LINK) as response:
            tls = response.extensions["network_stream"].get_extra_info("ssl_object")
            self._parents_certificate = tls.getpeercert(True) if tls else None
            await response.aread()
        self._check_parent()
        if proof := prove(self._trust, response.headers.get("www-authenticate", "")):
            return proof
        raise LinkError(f"no tierfed parent answers there (HTTP {response.status_code})")

    def _check_parent(self) -> None:
        """Cheap, so that a parent that is revoked while the link is open is left at once."""
        certificate = self._parents_certificate
        if certificate and isinstance(self._trust, Certified) and not self._parent.authority:
            # A host name alone would also pass a revoked parent, or another member on that host.
            answering = self._trust.bundle.check(certificate).id
            if answering != self._trust.identity.parent:
                raise LinkError(f"that is {answering}, not {self._trust.identity.parent}")

    async def _upgrade(self, proof: str) -> None:
        if timing.now() < self._next_upgrade:
            return
        secure = self._url.scheme == "https"
        url = str(self._url.copy_with(scheme="wss" if secure else "ws")).rstrip("/") + routes.LINK
        try:
            self._socket = await connect(
                url,
                additional_headers={"Authorization": proof},
                ssl=self._tls if secure else None,
                proxy=None if is_loopback(self._url.host) else True,
                compression=None,
                ping_interval=None,
                max_size=routes.LARGEST_FRAME,
            )
        except (WebSocketException, OSError, EOFError):
            self._next_upgrade = timing.now() + _SECONDS_BETWEEN_UPGRADES
        else:
            self._socket_answers = 0
            await self._close_http()

    async def _send(self, socket: ClientConnection, packet: Packet) -> bytes | None:
        """None or nothing if the message must be repeated over HTTP."""
        timer = asyncio.get_running_loop().call_later(_ANSWER_SECONDS, socket.transport.abort)
        try:
            await socket.send(bytes(packet))
            answer = await socket.recv(decode=False)
        except WebSocketException:
            self._drop_socket()
            if not self._socket_answers:
                self._next_upgrade = timing.now() + _SECONDS_BETWEEN_UPGRADES
            return None
        finally:
            timer.cancel()
        self._socket_answers += 1
        return answer

    async def _post(self, packet: Packet, proof: str) -> bytes:
        async def stream() -> AsyncIterator[bytes]:
            for piece in routes.pieces(packet):
                yield bytes(piece)

        response = await self._client().post(
            routes.path_for(packet, to_cloud=self._trust.identity.role == "edge"),
            content=bytes(packet) if packet.size <= routes.PIECE else stream(),
            headers={
                "Authorization": proof,
                "Content-Type": MEDIA_TYPE,
                "Content-Length": str(packet.size),
            },
        )
        if response.status_code != 200:
            raise _problem(response)
        # The response sits in a reference cycle, where a model's bytes would linger.
        body, response._content = response.content, b""
        self._large = len(body) > routes.LARGEST_FRAME
        return body


def _problem(response: httpx.Response) -> Exception:
    try:
        detail = str(response.json()["detail"])[:500]
    except (ValueError, KeyError, TypeError):
        detail = f"HTTP {response.status_code} {response.reason_phrase}"
        if response.status_code != 413:
            return LinkError(detail)
        detail += "; raise the body size limit of the proxy before the parent"
    if response.status_code in (400, 413):
        return ProtocolError(f"its message was turned away: {detail}")
    return LinkError(detail)


def _checked_url(text: str, insecure: bool) -> httpx.URL:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host or url.userinfo:
        raise SpecError("--parent takes a URL such as https://edge.example.org:8001")
    if url.scheme == "http" and not (insecure or is_loopback(url.host)):
        raise PolicyError(f"refusing to dial {url} without TLS. Use https, or give --insecure")
    return url
