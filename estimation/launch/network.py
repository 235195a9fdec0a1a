"""What a process needs before it starts a Ray node that other machines talk to."""

import resource
import socket
from contextlib import suppress

OPEN_FILES = 65_536


def allow_many_files() -> None:
    """The usual limit, 1,024, is too few for Ray on a large node, or for the steps of many nodes."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, OPEN_FILES)), hard))


def address_towards(host: str) -> str:
    """This machine's address on the network that leads to a host. No packet is sent."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 1))
        return str(probe.getsockname()[0])
