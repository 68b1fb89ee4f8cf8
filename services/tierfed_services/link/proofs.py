"""How a child proves who it is: it signs its parent's challenge with its identity's key.

The proof travels in a header, so it passes through an ingress that ends TLS. It names the parent
and dies with the parent's process, so it is worth nothing anywhere else.
"""

import base64
import re
import secrets

from tierfed.credentials.bundle import Identity
from tierfed.errors import CredentialsError
from tierfed.nodes.trust import Certified, Trust

SCHEME = "Tierfed"
_CHALLENGE = re.compile(rf'{SCHEME} challenge="([0-9a-f]{{32}})"')


def _statement(parent: str | None, challenge: str) -> bytes:
    return f"link\0{parent}\0{challenge}".encode()


def prove(trust: Trust, demand: str) -> str | None:
    """The Authorization that answers a WWW-Authenticate, or None if that is not a parent's."""
    if not (match := _CHALLENGE.search(demand)):
        return None
    if isinstance(trust, Certified):
        signature = trust.bundle.sign(_statement(trust.identity.parent, match[1]))
        parts = [trust.bundle.certificate, signature]
    else:
        parts = [trust.identity.id.encode(), b""]
    return f"{SCHEME} " + ".".join(base64.urlsafe_b64encode(part).decode() for part in parts)


class Doorman:
    """The parent's side."""

    def __init__(self, trust: Trust) -> None:
        self._trust = trust
        self._challenge = secrets.token_hex(16)
        self.demand = f'{SCHEME} challenge="{self._challenge}"'
        self._proven: dict[str, bytes] = {}

    def child_named_by(self, authorization: str) -> str:
        """Cheap after the first time, but it notices revocation and expiry on every call."""
        trust = self._trust
        if isinstance(trust, Certified) and authorization in self._proven:
            return trust.bundle.check(self._proven[authorization]).name
        claim, signature = _parse(authorization)
        if not isinstance(trust, Certified):
            if signature:
                raise CredentialsError(
                    "the parent was started without credentials; give it its own"
                )
            return self._own_child(Identity.parse(claim.decode(errors="replace")))
        if not signature:
            raise CredentialsError("the parent admits members only; give --credentials")
        statement = _statement(trust.identity.name, self._challenge)
        name = self._own_child(trust.bundle.verify(claim, statement, signature))
        if len(self._proven) > 16_384:
            self._proven.clear()
        self._proven[authorization] = claim
        return name

    def _own_child(self, identity: Identity) -> str:
        parent = self._trust.identity
        if identity.parent != parent.name:
            raise CredentialsError(
                f"{identity.role} {identity.id} is no child of {parent.id}; check --parent"
            )
        return identity.name


def _parse(authorization: str) -> tuple[bytes, bytes]:
    scheme, _, proof = authorization.partition(" ")
    try:
        claim, signature = map(base64.urlsafe_b64decode, proof.split("."))
    except ValueError:
        scheme = ""
    if scheme != SCHEME:
        raise CredentialsError("this route is for the federation's nodes, which prove who they are")
    return claim, signature
