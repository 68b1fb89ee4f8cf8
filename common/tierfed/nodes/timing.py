"""How often nodes speak, and how long silence may last, in seconds."""

import asyncio

# A working child says so this often.
HEARTBEAT = 1.0
# An idle client's poll is held this long, well under any proxy's idle time-out.
HOLD = 4.0
# Silence beyond what was expected that makes a child count as disconnected.
GRACE = 3.0
# A waiting parent looks at its deadlines this often.
TICK = 0.25
FIRST_RETRY = 0.05
LONGEST_RETRY = 2.0


def now() -> float:
    return asyncio.get_running_loop().time()
