"""A synthetic model of spells, small enough to store."""

import math
import os
import signal

calls = 0


def moments(params):
    global calls
    calls += 1
    if calls == int(os.environ.get("KILL_AT", 0)):
        os.kill(os.getpid(), signal.SIGKILL)
    level, rate = params["level"], params["rate"]
    return {f"after_{t}": level * math.exp(-rate * t) for t in (1, 2, 4)} | {"total": level / rate}
