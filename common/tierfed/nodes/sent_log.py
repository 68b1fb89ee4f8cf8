"""The owner's record of what a client sent: a file for each run, a line of JSON for each reply."""

import json
import os
import time
from functools import lru_cache
from pathlib import Path

from tierfed.errors import StateError
from tierfed.masking.rings import Layout
from tierfed.messages import Assignment, Brief

FORMAT_VERSION = 1


class SentLog:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._open: tuple[str, int] | None = None

    def path_of(self, run: str) -> Path:
        return self.folder / f"{run}.jsonl"

    def runs(self) -> list[str]:
        """Oldest first."""
        return [path.stem for path in sorted(self.folder.glob("*.jsonl"), key=os.path.getmtime)]

    def record(self, brief: Brief, asked: Assignment, layout: Layout, size: int) -> None:
        """Raises if the line cannot be written, so that nothing leaves unrecorded."""
        line = (
            f'{{"time": "{_moment(int(time.time()))}", "run": "{brief.run}", '
            f'"round": {asked.round}, "iteration": {asked.iteration}, '
            f'"masked": {"true" if brief.spec.masking else "false"}, '
            f'"group": {asked.group_size}, "bytes": {size}, {_contents(asked.kind, layout)}}}\n'
        )
        try:
            if self._open is None or self._open[0] != brief.run:
                self._begin(brief)
            self._write(line)
        except OSError as error:
            raise StateError(
                f"cannot write its log in {self.folder} ({error.strerror}); "
                "free some space on that disk, then resume the run"
            ) from None

    def close(self) -> None:
        if self._open is not None:
            os.close(self._open[1])
            self._open = None

    def _begin(self, brief: Brief) -> None:
        self.close()
        self.folder.mkdir(exist_ok=True)
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        self._open = brief.run, os.open(self.path_of(brief.run), flags, 0o600)
        if os.fstat(self._open[1]).st_size == 0:
            spec = brief.spec.model_dump(mode="json", exclude_none=True)
            opening = {"format_version": FORMAT_VERSION, "run": brief.run, "spec": spec}
            self._write(json.dumps(opening, ensure_ascii=False) + "\n")

    def _write(self, line: str) -> None:
        assert self._open is not None
        descriptor, data = self._open[1], line.encode()
        if (written := os.write(descriptor, data)) < len(data):
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - written)
            self.close()
            raise OSError(0, "the disk is full")


@lru_cache(maxsize=1)
def _moment(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(second))


@lru_cache(maxsize=64)
def _contents(kind: str, layout: Layout) -> str:
    return json.dumps({"task": kind, "shapes": dict(layout)})[1:-1]
