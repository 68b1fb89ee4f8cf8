"""The installed command, as a real process."""

import os
import subprocess
import sys
import time
from pathlib import Path

TIERFED = str(Path(sys.executable).with_name("tierfed"))


def environment(**more):
    return {k: v for k, v in os.environ.items() if not k.startswith("TIERFED_")} | more


def tierfed(*words, **variables):
    return subprocess.run(
        [TIERFED, *map(str, words)],
        capture_output=True,
        text=True,
        env=environment(**variables),
        timeout=200,
    )


def eventually(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found


def processes_mentioning(text):
    listing = subprocess.run(["ps", "-ww", "-eo", "args"], capture_output=True, text=True).stdout
    return [line for line in listing.splitlines() if str(text) in line]
