"""Ray's Jobs API, over plain HTTP.

Ray's own client lets RAY_ADDRESS override the address that it is given, and has no time limits. This one follows no
redirect and uses no proxy, so the token goes to the given address and nowhere else.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from contextlib import closing
from http.client import BadStatusLine, HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from estimation.errors import InputError, RunError
from estimation.launch.programs import last_lines

CONNECT_SECONDS, ANSWER_SECONDS = 15, 180


class JobsApi:
    def __init__(self, address: str, token: str | None) -> None:
        self.address, self._token = address, token
        self._headers: dict[str, str] = {}  # a cluster without tokens refuses one, so it is sent only once asked for

    def _exchange(self, method: str, path: str, body: bytes | None) -> tuple[int, str]:
        parts = urlsplit(self.address)
        kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        try:
            with closing(kind(parts.netloc, timeout=CONNECT_SECONDS)) as connection:
                connection.connect()
                connection.sock.settimeout(ANSWER_SECONDS)
                # As a file it goes in blocks, each with the time limit. As bytes, a whole upload would have to fit it.
                length = {} if body is None else {"Content-Length": str(len(body))}
                connection.request(method, parts.path + path, body and io.BytesIO(body), self._headers | length)
                response = connection.getresponse()
                return response.status, response.read().decode(errors="replace")
        except (OSError, HTTPException, UnicodeError) as error:
            if type(error) is BadStatusLine:  # not HTTP, as on the port that `ray start` prints
                raise self._not_ray() from None
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise RunError(
                f"No Ray dashboard answers at {self.address} ({reason}). Check the address, and any tunnel to it."
            ) from None

    def _ask(self, method: str, path: str, body: bytes | None = None) -> Any:
        """The answer, or None if there is no such thing."""
        status, text = self._exchange(method, path, body)
        if status == 401 and self._token and not self._headers:
            self._headers = {"Authorization": f"Bearer {self._token}"}
            status, text = self._exchange(method, path, body)
        if status in (401, 403):
            raise InputError(
                f"The Ray cluster at {self.address} {'refuses this' if self._token else 'needs a'} token. "
                "Name the file that holds its token as `token_file` in the cluster config, or set RAY_AUTH_TOKEN."
            )
        if status == 404:
            return None
        if status != 200:
            said = last_lines(text.replace(self._token, "***") if self._token else text, 3)
            raise RunError(f"The Ray cluster at {self.address} answered {status}: {said}")
        try:
            return json.loads(text or "{}")
        except ValueError:  # a proxy's login page, say, which must not pass for "no such job"
            raise self._not_ray() from None

    def _not_ray(self) -> InputError:
        return InputError(f"What answers at {self.address} is not Ray's dashboard. Its port is usually 8265.")

    def check(self) -> None:
        answer = self._ask("GET", "/api/version")
        if not isinstance(answer, dict) or "ray_version" not in answer:
            raise self._not_ray()
        self.job("none")  # the version may be open to all, and this needs the token

    def cpus(self) -> list[int]:
        """Of each node that is up."""
        answer = self._ask("GET", "/api/v0/nodes?limit=10000") or {}
        nodes = answer.get("data", {}).get("result", {}).get("result", [])
        return [int(node["resources_total"].get("CPU", 0)) for node in nodes if node["state"] == "ALIVE"]

    def submit(self, name: str, entrypoint: str, working_directory: bytes, environment: Mapping[str, Any]) -> None:
        package = f"_ray_pkg_{hashlib.sha256(working_directory).hexdigest()[:32]}.zip"
        if self._ask("GET", f"/api/packages/gcs/{package}") is None:
            self._ask("PUT", f"/api/packages/gcs/{package}", working_directory)
        request = {
            "submission_id": name,
            "entrypoint": entrypoint,
            "runtime_env": {**environment, "working_dir": f"gcs://{package}"},
        }
        if self._ask("POST", "/api/jobs/", json.dumps(request).encode()) is None:
            raise RunError(f"The Ray cluster at {self.address} takes no jobs. It needs ray[default].")

    def job(self, name: str) -> dict[str, Any] | None:
        found: dict[str, Any] | None = self._ask("GET", f"/api/jobs/{name}")
        return found

    def log(self, name: str) -> str:
        return str((self._ask("GET", f"/api/jobs/{name}/logs") or {}).get("logs", ""))

    def stop(self, name: str) -> None:
        self._ask("POST", f"/api/jobs/{name}/stop", b"")

    def forget(self, name: str) -> None:
        self._ask("DELETE", f"/api/jobs/{name}")
