"""Tells whether the daemon is alive, and whether it is ready. Each answer is None, or why not.

Only what a restart can mend counts against being alive: a broker that is away does not.
"""

import time

from rfm_stream.engine.status import Status

# A first compile, or a call to a broker that is away, pauses the loop for up to about 45 s.
STUCK_SECONDS = 120.0
SLOW_COMMIT_SECONDS = 30.0


def why_stuck(status: Status) -> str | None:
    silence = time.monotonic() - status.beat
    if silence > STUCK_SECONDS:
        return f"the loop has not come round for {silence:.0f} s"
    return None


def commit_seconds(status: Status) -> float:
    """Return how long the commit that is under way has taken."""
    since = status.committing_since
    return 0.0 if since is None else time.monotonic() - since


def why_not_ready(status: Status) -> str | None:
    if cause := why_stuck(status) or status.why_not_ready():
        return cause
    seconds = commit_seconds(status)
    if seconds > SLOW_COMMIT_SECONDS:
        return f"a checkpoint has waited {seconds:.0f} s for the sink or the state"
    return None
