"""Who a node is, who its children are, and whose mask keys it believes."""

from collections.abc import Sequence
from typing import Protocol

from tierfed.credentials.bundle import Bundle, Identity
from tierfed.errors import CredentialsError
from tierfed.messages import SignedKey

_PURPOSE = b"mask key\0"

# Clients that share a process all check the same siblings, and a signature is slow to verify.
_verified: set[tuple[bytes, bytes, bytes]] = set()


class Trust(Protocol):
    identity: Identity

    def children(self) -> list[str]: ...

    def vouch(self, key: bytes) -> SignedKey: ...

    def check_sibling(self, name: str, signed: SignedKey) -> None: ...


class Certified:
    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.identity = bundle.identity

    def children(self) -> list[str]:
        return self.bundle.children()

    def vouch(self, key: bytes) -> SignedKey:
        signature = self.bundle.sign(_PURPOSE + key)
        return SignedKey(key=key, certificate=self.bundle.certificate, signature=signature)

    def check_sibling(self, name: str, signed: SignedKey) -> None:
        proof = signed.certificate, _PURPOSE + signed.key, signed.signature
        signer = self.bundle.check(proof[0]) if proof in _verified else self.bundle.verify(*proof)
        if len(_verified) > 16_384:
            _verified.clear()
        _verified.add(proof)
        if signer != Identity(self.identity.role, name, self.identity.parent):
            raise CredentialsError(f"the mask key given for {name} was signed by {signer.id}")


class Uncertified:
    """Takes every node at its word, which suits only a trial on one machine."""

    def __init__(self, identity: Identity, children: Sequence[str] = ()) -> None:
        self.identity = identity
        self._children = sorted(set(children))

    def children(self) -> list[str]:
        return self._children

    def vouch(self, key: bytes) -> SignedKey:
        return SignedKey(key=key)

    def check_sibling(self, name: str, signed: SignedKey) -> None:
        return None
