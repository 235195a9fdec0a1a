"""A stand-in for `kubectl`, which rents nothing. It notes its calls, and tunnels to a given dashboard.

stand_ins.py PROGRAM WORD...    with the variables
CALLS       a file that gets one line for each call
DASHBOARD   the local port that tunnels lead to
BREAK       commands that fail, and HANG, commands that never end
TOKEN_FILE  what the cluster's secret holds
"""

import base64
import json
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path


def install(project):
    """Returns the PATH that has them."""
    project.write("bin/kubectl", f'#!/bin/sh\nexec "{sys.executable}" -IS "{__file__}" kubectl "$@"\n').chmod(0o755)
    return f"{project.path / 'bin'}:{os.environ['PATH']}"


def calls(file):
    return [json.loads(line) for line in Path(file).read_text().splitlines()] if Path(file).exists() else []


def commands(file):
    return [_command(words[1:]) for words in calls(file)]


def _command(words):
    return next(word for word in words if not word.startswith("-"))


def _copy(source, sink):
    with suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


def _tunnel(port):
    server = socket.create_server(("127.0.0.1", port))
    while True:
        near, far = server.accept()[0], socket.create_connection(("127.0.0.1", int(os.environ["DASHBOARD"])))
        for ends in ((near, far), (far, near)):
            threading.Thread(target=_copy, args=ends, daemon=True).start()


def main(program, *words):
    command = _command(words)
    with open(os.environ["CALLS"], "a") as file:
        print(json.dumps([program, *words]), file=file)
    if command in os.environ.get("BREAK", "").split():
        sys.exit(f"{program} {command}: quota exceeded")
    if command in os.environ.get("HANG", "").split():
        time.sleep(1000)
    if command == "port-forward":
        _tunnel(int(words[-1].partition(":")[0]))
    elif command == "config":
        print("research" if "view" in words else "my-context")
    elif "secret" in words:
        print(base64.b64encode(Path(os.environ["TOKEN_FILE"]).read_bytes()).decode(), end="")
    elif command == "get" and "pods" in words:
        waiting = {"reason": "ImagePullBackOff", "message": "no such image"}
        print(json.dumps({"items": [{"status": {"containerStatuses": [{"state": {"waiting": waiting}}]}}]}))
    elif command == "get":
        print(json.dumps({"status": {"jobDeploymentStatus": "Waiting", "rayClusterName": "made-for-the-job"}}))


if __name__ == "__main__":
    main(*sys.argv[1:])
