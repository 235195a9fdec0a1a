"""How a job's driver calls Slurm's programs. A container has none, so there the batch script runs them for it."""

import os
import shlex
import sys
from collections.abc import Iterable, Mapping

RELAY_VARIABLE = "_SMM_RELAY"
IN_CONTAINER = "in_container"  # a function that the batch script exports

# In the batch script. A call is a folder with its command, and with pipes for its three streams and its status.
SERVER = f"""\
# Slurm's programs are not in the container, so the driver has them run out here.
relay=$(mktemp -d) && mkfifo "$relay/calls" || exit
export {RELAY_VARIABLE}=$relay
(
    trap '' USR1 TERM
    while read -r call; do
        {{ bash "$call/command" <"$call/in" >"$call/out" 2>"$call/err"; echo $? >"$call/status"; }} &
    done <>"$relay/calls"
) &
server=$! && disown
trap 'kill -KILL $server; rm -rf "$relay"' EXIT
"""
_CLIENT = """\
call=$(mktemp -d "$0/XXXXXX") && cd "$call" && mkfifo in out err status && printf '%s\\n' "$1" >command || exit
exec 3<&0
cat <&3 >in 2>/dev/null &
cat out & out=$!
cat err >&2 & err=$!
printf '%s\\n' "$call" >../calls
read -r status <status
wait $out $err
rm -r "$call"
exit "$status"
"""


def is_contained() -> bool:
    return RELAY_VARIABLE in os.environ


def on_host(words: Iterable[str], without: Iterable[str] = (), variables: Mapping[str, str] = {}) -> list[str]:
    """The words that run a program outside any container, with changes to the job's environment."""
    changes = [*(word for name in without for word in ("-u", name)), *map("=".join, variables.items())]
    command = ["env", *changes, *words]
    return ["sh", "-c", _CLIENT, os.environ[RELAY_VARIABLE], shlex.join(command)] if is_contained() else command


def this_python() -> list[str]:
    """The words that start this Python, for a program on the host."""
    return ["bash", "-c", f'{IN_CONTAINER} "$@"', "bash", sys.executable] if is_contained() else [sys.executable]
