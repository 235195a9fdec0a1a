"""The shell lines that run a program under Apptainer."""

import csv
import io
import shlex
from collections.abc import Iterable

from estimation.launch.host_programs import IN_CONTAINER
from estimation.launch.programs import shell_path

HAS_PROGRAM = "{ hash apptainer || hash singularity; } 2>/dev/null"


def container_function(image: str, shown: Iterable[str], gpus: bool = False) -> str:
    """It replaces the shell that calls it. The container sees `shown` and the node's TMPDIR, besides the usual."""
    mounts = "".join(f"        --mount {shlex.quote(_mount(path))} \\\n" for path in shown)
    return (
        f"{IN_CONTAINER}() {{\n"
        "    [[ -d $TMPDIR ]] || export TMPDIR=/tmp\n"
        "    local apptainer=apptainer\n"
        "    if { ! hash apptainer && hash singularity; } 2>/dev/null; then apptainer=singularity; fi\n"
        f'    exec $apptainer exec{" --nv" * gpus} --bind "$TMPDIR" \\\n{mounts}        {shell_path(image)} "$@"\n'
        "}\n"
        f"export -f {IN_CONTAINER}\n"
    )


def _mount(path: str) -> str:
    """`--bind` would split a path at a comma or a colon. `--mount` reads a line of CSV."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(["type=bind", f"source={path}", f"destination={path}"])
    return line.getvalue()
