"""One node's credentials: it signs with them, and checks other nodes against them."""

import logging
import stat
import time
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from tierfed.credentials import certificates, files
from tierfed.credentials.certificates import DER, ECDSA, PrivateKey, PublicKey
from tierfed.credentials.identity import Identity
from tierfed.credentials.members import Members
from tierfed.errors import CredentialsError

__all__ = ["Bundle", "Identity"]

logger = logging.getLogger(__name__)

# The same key serves TLS, so what it signs here must mean nothing there.
_CONTEXT = b"tierfed message\0"
_REMEDY = "Give the folder that `tierfed init` made for this node, with all its files."
_SECONDS_BETWEEN_LOOKS = 1.0
_WARN_SECONDS_BEFORE_EXPIRY = 30 * 86_400


class _Certified(NamedTuple):
    identity: Identity
    key: PublicKey
    serial: str
    not_before: float
    not_after: float


class Bundle:
    """A flat folder holding a node's key and certificate, the authority's, and its members."""

    def __init__(
        self,
        folder: Path,
        key: PrivateKey,
        certificate: x509.Certificate,
        authority: x509.Certificate,
    ) -> None:
        self.key_file = folder / files.KEY
        self.certificate_file = folder / files.CERTIFICATE
        self.authority_file = folder / files.AUTHORITY
        self.certificate: bytes = certificate.public_bytes(DER)
        self.identity: Identity = certificates.identity_of(certificate)
        self._folder = folder
        self._key = key
        self._authority = authority.public_bytes(DER)
        self._authority_key = certificates.public_key_of(authority)
        self._members_file = folder / files.MEMBERS
        self._stamp = _stamp(self._members_file)
        self._members = Members.read(self._members_file, self._authority_key, self.identity.id)
        self._revoked = frozenset(self._members.revoked)
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS

    @classmethod
    def load(cls, folder: Path) -> "Bundle":
        """Open a bundle, refusing one that the node's peers would refuse."""
        certificate = certificates.load_certificate(folder / files.CERTIFICATE, _REMEDY)
        authority = certificates.load_certificate(folder / files.AUTHORITY, _REMEDY)
        key = certificates.load_key(folder / files.KEY, _REMEDY)
        if key.public_key() != certificate.public_key():
            raise CredentialsError(f"{folder / files.KEY} is not the certificate's key. {_REMEDY}")
        bundle = cls(folder, key, certificate, authority)
        try:
            expiry = bundle._accepted(bundle.certificate).not_after
        except CredentialsError as error:
            raise CredentialsError(f"{bundle.certificate_file} cannot be used. {error}") from None
        if expiry - time.time() < _WARN_SECONDS_BEFORE_EXPIRY:
            logger.warning(
                "The certificate of %s expires on %s. Ask for `tierfed credentials renew`.",
                bundle.identity.id,
                _moment(expiry),
            )
        # The group may read: Kubernetes hands a Secret to a non-root process through fsGroup.
        for secret in (bundle.key_file, folder / files.TOKEN):
            if secret.exists() and secret.stat().st_mode & stat.S_IROTH:
                logger.warning("Every user may read %s. Restrict it with chmod 600.", secret)
        return bundle

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(_CONTEXT + message, ECDSA)

    def verify(self, certificate: bytes, message: bytes, signature: bytes) -> Identity:
        """The member that signed `message`; CredentialsError if there is none."""
        signer = self._accepted(certificate)
        try:
            signer.key.verify(signature, _CONTEXT + message, ECDSA)
        except InvalidSignature:
            raise CredentialsError(f"The signature is not that of {signer.identity.id}.") from None
        return signer.identity

    def check(self, certificate: bytes) -> Identity:
        """Whom a DER certificate names, if it is the authority's, in date and not revoked.

        Certificates are public, so this does not prove who presented it; `verify` does.
        """
        return self._accepted(certificate).identity

    def children(self) -> list[str]:
        """The names of this node's current children, sorted."""
        self._refresh()
        return sorted(self._members.children)

    def operator_token(self) -> str | None:
        """The token that the operator's API asks for. Only the cloud's bundle has one."""
        path = self._folder / files.TOKEN
        if self.identity.role != "cloud" or not path.exists():
            return None
        return files.read(path, _REMEDY).decode("utf-8-sig", errors="replace").strip() or None

    def _accepted(self, certificate: bytes) -> _Certified:
        certified = _certified(self._authority, bytes(certificate))
        self._refresh()
        if certified.serial in self._revoked:
            raise CredentialsError(
                f"The certificate of {certified.identity.id} was revoked. "
                "Ask the federation's operator for a new bundle."
            )
        now = time.time()
        if now > certified.not_after:
            raise CredentialsError(
                f"The certificate of {certified.identity.id} expired on "
                f"{_moment(certified.not_after)}. Ask for `tierfed credentials renew`."
            )
        if now < certified.not_before:
            raise CredentialsError(
                f"The certificate of {certified.identity.id} is not valid before "
                f"{_moment(certified.not_before)}. Check the clock of {self.identity.id}."
            )
        return certified

    def _refresh(self) -> None:
        now = time.monotonic()
        if now < self._next_look:
            return
        self._next_look = now + _SECONDS_BETWEEN_LOOKS
        stamp = _stamp(self._members_file)
        if stamp == self._stamp:
            return
        self._stamp = stamp
        try:
            members = Members.read(self._members_file, self._authority_key, self.identity.id)
            if members.version < self._members.version:
                raise CredentialsError(f"{self._members_file} is an older one.")
        except CredentialsError as error:
            logger.warning("Keeping version %d of the members. %s", self._members.version, error)
            return
        self._members, self._revoked = members, frozenset(members.revoked)
        logger.info("Read version %d of the members of %s.", members.version, self.identity.id)


# Shared by the process, whose clients all check the same siblings. Refusals are not kept, so
# strangers cannot fill it.
@lru_cache(maxsize=16_384)
def _certified(authority: bytes, certificate: bytes) -> _Certified:
    try:
        parsed = x509.load_der_x509_certificate(certificate)
        parsed.verify_directly_issued_by(x509.load_der_x509_certificate(authority))
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        raise CredentialsError(
            "The certificate was not issued by this federation's authority. "
            "All nodes need bundles from the same `tierfed init`."
        ) from None
    return _Certified(
        certificates.identity_of(parsed),
        certificates.public_key_of(parsed),
        f"{parsed.serial_number:x}",
        parsed.not_valid_before_utc.timestamp(),
        parsed.not_valid_after_utc.timestamp(),
    )


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns, status.st_size


def _moment(timestamp: float) -> str:
    return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d %H:%M} UTC"
