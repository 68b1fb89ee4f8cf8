"""The smallest group that masks can protect."""

from tierfed.errors import PolicyError


def require_maskable(parent: str, size: int) -> None:
    if size < 2:
        owner, child = ("the cloud", "edge") if parent == "cloud" else (f"edge {parent}", "client")
        raise PolicyError(
            f"{owner} has only one {child}, and a group of one cannot be masked. Add a second "
            f"{child}; or, if one person owns all the data, set masking to false"
        )
