"""What a scenario is given, and how it fails."""

import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from benchmarks.harness.flower import Flower


class BenchmarkError(Exception):
    """A result was wrong or could not be had, so its scenario prints no figure."""


@dataclass(frozen=True)
class Bench:
    scratch: Path
    flower: "Flower | None"
    quick: bool

    @property
    def repeats(self) -> int:
        return 1 if self.quick else 5

    def folder(self) -> Path:
        """A new one, which is removed when the scenario ends."""
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def say(self, progress: str) -> None:
        print(f"  {time.strftime('%X')} {progress}", file=sys.stderr, flush=True)


def require_close(what: str, found: ArrayLike, expected: ArrayLike, tolerance: float) -> None:
    if np.shape(found) != np.shape(expected):
        raise BenchmarkError(f"{what} has shape {np.shape(found)}, not {np.shape(expected)}")
    error = np.abs(np.subtract(found, expected)).max()
    # Written so that NaN fails.
    if not error <= tolerance:
        raise BenchmarkError(f"{what} is {error:.2g} from plain NumPy's; {tolerance:g} is allowed")
