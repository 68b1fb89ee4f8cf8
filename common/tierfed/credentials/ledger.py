"""The authority's record of every node it has certified."""

import json
from pathlib import Path

from cryptography import x509
from pydantic import BaseModel

from tierfed.credentials import files
from tierfed.errors import CredentialsError

FORMAT_VERSION = 1
RESTORE = "Run this where `tierfed init` ran, or restore the authority folder from a backup."


class Entry(BaseModel):
    """One node, with its newest certificate."""

    pem: str
    hosts: list[str]
    # Of all its certificates that are not revoked: a renewal leaves the earlier ones valid.
    serials: list[str]
    site_holds_key: bool

    @property
    def certificate(self) -> x509.Certificate:
        return x509.load_pem_x509_certificate(self.pem.encode())

    @property
    def active(self) -> bool:
        return bool(self.serials)


class Ledger(BaseModel):
    format_version: int = FORMAT_VERSION
    version: int = 0
    nodes: dict[str, Entry] = {}
    revoked: list[str] = []

    @classmethod
    def read(cls, path: Path) -> "Ledger":
        try:
            content = json.loads(files.read(path, RESTORE))
            if content["format_version"] > FORMAT_VERSION:
                raise CredentialsError(f"{path} was written by a newer tierfed. Upgrade this one.")
            return cls.model_validate(content)
        except (ValueError, TypeError, KeyError):
            raise CredentialsError(f"{path} is damaged. {RESTORE}") from None

    def write(self, path: Path) -> None:
        files.write(path, self.model_dump_json(indent=1).encode(), durable=True)
