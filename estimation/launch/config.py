"""A cluster config: its kind, and that kind's settings."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from estimation.errors import InputError, suggestion
from estimation.limits import MAX_SPEC_BYTES
from estimation.spec.bundled import bundled
from estimation.spec.document import Document, parse_yaml
from estimation.spec.validation import validated
from estimation.tables import decode

# The batch script relies on these, or has a key for them.
RESERVED_FLAGS = {
    "nodes": "Use the key `nodes`",
    "time": "Use the key `time`",
    "cpus-per-task": "Use the key `cpus_per_node`",
    **dict.fromkeys(("output", "error", "open-mode"), "The log is job.log in the run's folder"),
    **dict.fromkeys(("signal", "requeue", "no-requeue"), "Use the key `max_requeues`"),
    **dict.fromkeys(("array", "wrap", "wait", "test-only"), "A run is one job, which is queued and left to run"),
    "quiet": "sbatch must say the job's number",
}
MEMORY_FLAGS = ("mem", "mem-per-cpu", "mem-per-gpu")


def seconds_in(time: str) -> int:
    """A time as Slurm writes it: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::[0-5]?\d){0,2})", time, re.ASCII)
    if match:
        parts = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        if seconds := 86_400 * int(match[1] or 0) + sum(p * unit for p, unit in zip(parts, units, strict=False)):
            return seconds
    raise ValueError(f"'{time}' is not a time limit. Write hours:minutes:seconds, as in 12:00:00, or 2-00:00:00")


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _one_line(text: str) -> str:
    if not text or re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError("give one line of text")
    return text


def _time(text: str) -> str:
    seconds_in(text)
    return text


Text = Annotated[str, BeforeValidator(_as_text), AfterValidator(_one_line)]
Time = Annotated[str, BeforeValidator(_as_text), AfterValidator(_time)]
Lines = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Count = Annotated[int, Field(ge=1, le=1_000_000, strict=True)]


class Block(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class SlurmConfig(Block):
    kind: Literal["slurm"]
    nodes: Count = 1
    cpus_per_node: Count = 1
    time: Time | None = None
    partition: Text | None = None
    account: Text | None = None
    qos: Text | None = None
    memory: Text | None = None
    sbatch: dict[str, Any] = {}
    setup: Lines = []
    python: Text | None = None
    max_requeues: int = Field(10, ge=0, strict=True)
    start_timeout: Count = 300
    host: Text | None = None
    folder: Text = "~/smm-runs"
    worker_jobs: Annotated[int, Field(ge=1, le=1000, strict=True)] | None = None
    container: Text | None = None

    @field_validator("host")
    @classmethod
    def _destination(cls, given: str | None) -> str | None:
        if given is not None and not re.fullmatch(r"(?!-)[\w.@+\[\]-]+|ssh://[\w.@+\[\]-]+(:\d+)?", given):
            raise ValueError(
                "give what you would type after `ssh`, as in me@login.example.edu. A port, a key or a jump host "
                "belongs in ~/.ssh/config, and a path in the key `folder`"
            )
        return given

    @field_validator("folder")
    @classmethod
    def _whole_path(cls, given: str) -> str:
        if not given.startswith(("/", "~/")):
            raise ValueError("begin it with / or ~/. It is a folder on the host, and variables are not expanded")
        return given

    @field_validator("container")
    @classmethod
    def _image_file(cls, given: str | None) -> str | None:
        if given is not None and ("://" in given or given.startswith("-")):
            raise ValueError("give an image file, which `apptainer pull` makes. Compute nodes may have no internet")
        return given

    @field_validator("memory")
    @classmethod
    def _memory(cls, given: str | None) -> str | None:
        if given is not None and not re.fullmatch(r"\d+([KMGT]B?)?", given, re.IGNORECASE):
            raise ValueError(f"'{given}' is not an amount of memory. Write what one node needs, as in 64G")
        return given

    @field_validator("sbatch")
    @classmethod
    def _flags(cls, given: dict[str, Any]) -> dict[str, Any]:
        flags = {name.lstrip("-").replace("_", "-"): value for name, value in given.items()}
        for name, value in flags.items():
            if not re.fullmatch(r"[a-z][a-z0-9-]+", name):
                raise ValueError(f"'{name}' is not the long name of a flag. Write it as in mail-type: END")
            if name in RESERVED_FLAGS:
                raise ValueError(f"'{name}' cannot be set here. {RESERVED_FLAGS[name]}")
            if isinstance(value, dict | list) or re.search(r"[\x00-\x1f\x7f]", str(value)):
                raise ValueError(f"'{name}' takes one line of text, a number, or true for a flag without a value")
        return flags

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.host is None and "folder" in self.model_fields_set:
            raise ValueError("`folder` is where runs are kept on `host`. Add that key, or use --out")
        if self.worker_jobs and self.nodes > 1:
            raise ValueError("`worker_jobs` takes the place of `nodes`, since each job has one node. Remove one")
        for flag, count in {"ntasks": self.nodes, "ntasks-per-node": 1}.items():
            if str(self.sbatch.get(flag, count)) != str(count):
                raise ValueError(
                    f"sbatch: '{flag}' can only be {count} here, since a job has one task on each node. "
                    "Set the size with the keys `nodes` and `cpus_per_node`"
                )
        asked = {"mem": self.memory or False} | self.sbatch
        if len(ways := [flag for flag in MEMORY_FLAGS if asked.get(flag, False) is not False]) > 1:
            named = ["`memory`" if flag not in self.sbatch else f"'{flag}'" for flag in ways]
            raise ValueError(f"Slurm takes only one way of asking for memory, not {' and '.join(named)}. Keep one")
        return self


class RayJobsConfig(Block):
    kind: Literal["ray_jobs"]
    address: Text
    token_file: Text | None = None
    workers: Count | None = None
    python: Text = "python"
    folder: Text = "~/smm-runs"
    install: bool = False
    packages: Lines = []
    environment: dict[str, Annotated[str, BeforeValidator(_as_text)]] = {}

    @field_validator("address")
    @classmethod
    def _dashboard(cls, given: str) -> str:
        parts = urlsplit(given if "://" in given else f"http://{given}")
        if "@" in parts.netloc or parts.query:
            raise ValueError("it would be stored with the run, so it may hold no secret. Use `token_file`")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("give the address of Ray's dashboard, as in http://127.0.0.1:8265")
        return parts.geturl().rstrip("/")

    @field_validator("folder")
    @classmethod
    def _lasting(cls, given: str) -> str:
        if not given.startswith(("/", "~")):
            raise ValueError("begin it with / or ~. Ray deletes a job's own folder, and the run would go with it")
        return given


class RentedConfig(Block):
    """A cluster that exists for one run."""

    max_nodes: Count
    cpus_per_node: Count
    time: Time
    idle_minutes: Count = 5
    image: Text | None = None
    packages: Lines = []


class CloudConfig(RentedConfig):
    kind: Literal["cloud"]
    provider: Literal["aws", "gcp"]
    region: Text
    zone: Text | None = None
    project: Text | None = None
    machine: Text
    head_machine: Text | None = None
    spot: bool = True
    disk_gb: Count = 50
    setup: Lines = []
    node_config: dict[str, Any] = {}

    @field_validator("node_config")
    @classmethod
    def _ends_itself(cls, given: dict[str, Any]) -> dict[str, Any]:
        scheduling = given.get("scheduling", {})
        is_kept = {
            "InstanceInitiatedShutdownBehavior": given.get("InstanceInitiatedShutdownBehavior", "terminate")
            == "terminate",
            "DisableApiTermination": not given.get("DisableApiTermination"),
            "deletionProtection": not given.get("deletionProtection"),
            "scheduling": isinstance(scheduling, dict)
            and scheduling.get("instanceTerminationAction", "DELETE") == "DELETE"
            and isinstance(scheduling.get("maxRunDuration", {}), dict),
        }
        for key in (key for key, kept in is_kept.items() if not kept):
            raise ValueError(f"with this '{key}', a machine could outlive the run and go on being billed. Remove it")
        return given

    @model_validator(mode="after")
    def _fits_provider(self) -> Self:
        if self.provider == "gcp" and not (self.project and self.zone):
            raise ValueError("provider gcp needs the keys `project` and `zone`")
        if self.provider == "aws" and self.project:
            raise ValueError("`project` belongs to provider gcp. Remove it")
        return self


class KubeRayConfig(RentedConfig):
    kind: Literal["kuberay"]
    memory: Annotated[str, Field(pattern=r"^\d+(Mi|Gi|M|G)$")] = "4Gi"
    namespace: Text | None = None
    context: Text | None = None
    install: bool = True
    worker_pod: dict[str, Any] = {}

    @field_validator("worker_pod")
    @classmethod
    def _containers(cls, given: dict[str, Any]) -> dict[str, Any]:
        containers = given.get("containers", [])
        if not isinstance(containers, list) or not all(isinstance(each, dict) for each in containers):
            raise ValueError("`containers` is a list of blocks, and the first is laid over Ray's own container")
        return given


Config = SlurmConfig | RayJobsConfig | CloudConfig | KubeRayConfig
KINDS: dict[str, type[Config]] = {
    "slurm": SlurmConfig,
    "ray_jobs": RayJobsConfig,
    "cloud": CloudConfig,
    "kuberay": KubeRayConfig,
}


def read_config(given: str | os.PathLike[str]) -> Config:
    path, source = Path(os.path.expanduser(given)), os.fspath(given)
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SPEC_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"The cluster config {source} cannot be read: {error.strerror}. Copy one from {bundled('cluster')}."
        ) from None
    data, lines = parse_yaml(decode(raw, source), source) if len(raw) <= MAX_SPEC_BYTES else (None, {})
    if not isinstance(data, dict) or "kind" not in data:
        raise InputError(f"{source} is not a cluster config. It needs the key `kind`: {', '.join(KINDS)}.")
    data = {key: value for key, value in data.items() if value is not None or key == "kind"}
    document, kind = Document(data, Path(os.path.abspath(path)).parent, source, lines), str(data["kind"])
    if kind not in KINDS:
        raise InputError(f"{document.place('kind')}: there is no kind '{kind}'. {suggestion(kind, KINDS)}")
    if isinstance(data.get("token_file"), str):
        data["token_file"] = str(document.path("token_file", data["token_file"]))
    config: Config = validated(KINDS[kind], document)
    if isinstance(config, SlurmConfig) and config.container and not config.host:
        return config.model_copy(update={"container": str(document.path("container", config.container))})
    return config
