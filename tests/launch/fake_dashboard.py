"""A stand-in for Ray's Jobs API. Its jobs run on this machine without Ray."""

import io
import json
import os
import subprocess
import sys
import threading
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Dashboard(ThreadingHTTPServer):
    def __init__(self, home):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.home, self.packages, self.jobs, self.requests = home, {}, {}, []
        self.token = lambda: None
        self.environment = {}
        self.outage = 0  # requests that are still to fail

    def start(self, request):
        folder = self.home / "jobs" / request["submission_id"]
        package = request["runtime_env"]["working_dir"].removeprefix("gcs://")
        zipfile.ZipFile(io.BytesIO(self.packages[package])).extractall(folder)
        path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                request["entrypoint"] + (" --workers 0" if " run " in request["entrypoint"] else ""),
                shell=True,
                cwd=folder,
                env=os.environ | {"HOME": str(self.home), "PATH": path} | self.environment,
                stdout=log,
                stderr=log,
            )
        self.jobs[request["submission_id"]] = {"process": process, "log": folder / "log", "request": request}


class _Handler(BaseHTTPRequestHandler):
    def handle_any(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.requests.append((self.command, self.path, self.headers.get("Authorization")))
        if server.outage:
            server.outage -= 1
            return 502, {}
        if self.headers.get("Authorization") != (server.token() and f"Bearer {server.token()}"):
            return (403 if server.token() and self.headers.get("Authorization") else 401), {}
        match self.command, self.path.strip("/").split("/")[1:]:
            case "GET", ["version"]:
                return 200, {"ray_version": "0"}
            case "PUT", ["packages", _, name]:
                server.packages[name] = body
                return 200, {}
            case "POST", ["jobs"]:
                server.start(json.loads(body))
                return 200, {}
            case _, ["jobs", name, *rest] if name in server.jobs:
                job = server.jobs[name]
                if rest == ["stop"]:
                    job["process"].terminate()
                    job["end"] = "STOPPED"
                code = job["process"].poll()
                status = "RUNNING" if code is None else job.get("end", "FAILED" if code else "SUCCEEDED")
                return 200, {"status": status, "driver_exit_code": code, "logs": job["log"].read_text()}
        return 404, {}

    def answer(self):
        status, content = self.handle_any()
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    do_GET = do_PUT = do_POST = do_DELETE = answer

    def log_message(self, *_):
        pass


@contextmanager
def dashboard(home):
    with Dashboard(home) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
            for job in server.jobs.values():
                job["process"].kill()
                job["process"].wait()
