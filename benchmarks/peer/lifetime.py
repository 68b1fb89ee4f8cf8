"""Ties a process to the harness that started it."""

import os
import sys
import threading


def exit_with_harness() -> threading.Thread:
    """Ends the process when its input closes. Join the thread to wait for that."""

    def watch() -> None:
        sys.stdin.read()
        os._exit(0)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    return thread
