"""What we ask of a cloud provider ourselves. Ray's launcher does the rest."""

import os
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from estimation.errors import InputError
from estimation.launch.config import CloudConfig
from estimation.launch.launcher import say

MAKER = Path("/sys/class/dmi/id/sys_vendor")


class Account(ABC):
    module: str  # the provider's own library
    maker: str  # of its machines, as they name it
    no_metadata: tuple[str, str]  # the variable that keeps its library from the address of a machine's own credentials

    def __init__(self, config: CloudConfig) -> None:
        self.config = config

    @abstractmethod
    def checked(self) -> CloudConfig:
        """Refuse what would fail for lack of credentials, rights or quota. It makes nothing."""

    @abstractmethod
    def remove(self, cluster: str) -> None:
        """Delete all that was made for a cluster. Raises if a machine may be left.

        `ray down` would first set the account up again, and so fail as `ray up` did. It also leaves stopped machines.
        """

    def variables(self) -> dict[str, str]:
        """Credentials are looked for at the metadata address only on the provider's own machines, or if asked to."""
        name, value = self.no_metadata
        with suppress(OSError):
            if self.maker in MAKER.read_text():
                return {}
        return {name: os.environ.get(name, value)}

    def check_quota(self, quota: str, allowed: float, each: int, cure: str) -> None:
        """`allowed` is what is left for workers of `each` vCPUs."""
        config, fitting = self.config, max(int(allowed // each), 0)
        facts = f"The quota {quota} in {config.region} leaves {max(allowed, 0):g} vCPUs for workers"
        if not fitting:
            raise InputError(f"{facts}, and one {config.machine} has {each}. Nothing was started. {cure}")
        if fitting < config.max_nodes:
            say(f"Warning: {facts}, so only {fitting} of {config.max_nodes} can start. {cure}")

    def check_cpus(self, has: int) -> None:
        if has < self.config.cpus_per_node:
            say(f"Warning: cpus_per_node is {self.config.cpus_per_node}, but a {self.config.machine} has {has} vCPUs.")
