"""What kind of machine this is, as a replication package has to say."""

import os
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def hardware() -> str:
    processor, memory = platform.machine(), ""
    with suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as file:
        if found := re.search(r"model name\s*: *(.+)", file.read(2000)):
            processor = " ".join(found[1].split())
    with suppress(OSError, ValueError):
        memory = f", {os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GB of memory"
    return f"{processor}, {os.cpu_count()} logical CPUs{memory}"
