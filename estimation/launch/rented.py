"""A cluster that exists for one run: bring it up, submit, follow, fetch, and take it down whatever happens."""

import os
import shlex
import signal
import socket
import subprocess
import tempfile
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from estimation.errors import InputError, RunError
from estimation.launch import transfer
from estimation.launch.config import RentedConfig, seconds_in
from estimation.launch.jobs_api import JobsApi
from estimation.launch.launcher import State, job_file, say
from estimation.launch.programs import last_lines
from estimation.launch.ray_jobs import RayJob

R = TypeVar("R", bound=RentedConfig)
T = TypeVar("T")

DASHBOARD_PORT = 8265
UP_SECONDS = 1800
MARGIN_SECONDS = 1800  # after its time, a cluster that nobody took down ends itself
TUNNEL_SECONDS = 120
POLL_SECONDS = 5.0
BACKUP_SECONDS = 600  # between fetches of a run that is going, so that the loss of the head costs no more
SILENCE_SECONDS = 600  # before a cluster that does not answer is given up
WORKER_SECONDS = 120  # between looks at why no worker has come
MOST_COMPLAINTS = 6
DOWN_ATTEMPTS = 3
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Rented(RayJob[R]):
    """`job["up"]` is set before anything is asked for, and is cleared only once the cluster is known to be gone.

    A kind notes `made_nothing` when it knows that its request was refused before there was a machine.
    """

    stays = True

    def __init__(self, config: R, *rest: Any) -> None:
        super().__init__(config, *rest)
        self._tunnel = ExitStack()
        self._api: JobsApi | None = None
        self._is_following = False
        self._shown = 0
        self._most_workers: int | None = None  # asked for more than it may start, Ray's autoscaler starts none
        self._has_had_workers = False

    @abstractmethod
    def bring_up(self) -> None: ...

    @abstractmethod
    def tunnel_command(self, port: int) -> list[str]:
        """A program that forwards this local port to the dashboard for as long as it runs."""

    @abstractmethod
    def token(self) -> str: ...

    @abstractmethod
    def complaints(self) -> str:
        """Why workers do not come, in the words of whatever starts them. Nothing if it has not complained."""

    @abstractmethod
    def take_down(self) -> None: ...

    def environment(self) -> Mapping[str, str]:
        """Of the cluster's programs."""
        return os.environ

    def packages(self) -> list[str]:
        """What the job has to install."""
        return []

    def announce(self) -> None:
        """Called once the job is submitted."""

    @property
    def _cancel_file(self) -> Path:
        return job_file(self.directory, "cancel")

    @property
    def lifetime(self) -> int:
        return seconds_in(self.config.time) + MARGIN_SECONDS

    def workers(self, cpus_each: int) -> int:
        if cpus_each > self.config.cpus_per_node:
            raise InputError(
                f"evaluation.cpus is {cpus_each}, but cpus_per_node is {self.config.cpus_per_node}. Take larger nodes."
            )
        self._most_workers = self.config.max_nodes * (self.config.cpus_per_node // cpus_each)
        return self._most_workers

    @property
    def api(self) -> JobsApi:
        if self._api is None:
            try:
                self._api = self._open_tunnel()
            except BaseException:
                self.close()
                raise
        return self._api

    def _open_tunnel(self) -> JobsApi:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        api, deadline = JobsApi(f"http://127.0.0.1:{port}", self.token()), time.monotonic() + TUNNEL_SECONDS
        output = self._tunnel.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        process = self._tunnel.enter_context(self.running(self.tunnel_command(port), output))
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(RunError):
                api.check()
                return api
            self.pause(0.2)
        output.seek(0)
        raise RunError(
            f"The cluster {self.id} cannot be reached.\n{last_lines(output.read().decode(errors='replace'))}"
        )

    def close(self) -> None:
        self._api = None
        self._tunnel.close()

    @contextmanager
    def running(self, words: Sequence[str], output: IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
        """A program that is ended, with its children, when the block is left."""
        with subprocess.Popen(
            words, env=self.environment(), stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
        ) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)

    def pause(self, seconds: float) -> None:
        """Every wait goes through here, where `smm cancel` from another terminal is heard."""
        if self._is_following and self._cancel_file.exists():
            self._cancel_file.unlink()
            raise KeyboardInterrupt
        time.sleep(seconds)

    def submit(self, tracking: str | None) -> None:
        package = transfer.outbound(self.directory)
        deadline = time.time() + seconds_in(self.config.time)
        with self.directory.locked(), _on_signals(signal.default_int_handler):
            self._cancel_file.unlink(missing_ok=True)
            self.log_file.unlink(missing_ok=True)
            self._is_following = True
            try:
                words = f"The cluster {self.id} is starting"
                self.note(id=self.id, up=True, follower=self.directory.holder.name, phase="waiting", words=words)
                say(f"Starting the cluster {self.id}. Keep this command running: it takes the cluster down.")
                self.bring_up()
                self.api.check()
                self._patiently(lambda: self._send_once(package))
                self.note(sent=True)
                self.announce()
                self._follow(deadline)
            except KeyboardInterrupt:
                say("Stopping.")
                self._rescue()
            except (InputError, RunError) as error:
                self._rescue()
                self.note(phase="failed", words=str(error))
                raise
            finally:
                self._end()

    def _send_once(self, package: bytes) -> None:
        """An earlier try may have got through, and only its answer been lost."""
        if self.api.job(self.id) is None:
            self._send(package, self._most_workers, self.packages(), {})

    def _why_no_worker(self) -> str:
        """Nothing if one has come, or if nobody says why."""
        with suppress(InputError, RunError):
            self._has_had_workers = self._has_had_workers or any(self.api.cpus())
            if not self._has_had_workers and (said := self.complaints()):
                return f"No worker has come. The cluster says:\n{said}"
        return ""

    def _follow(self, deadline: float) -> None:
        backed_up = asked = time.time()
        has_warned = False
        while not self._patiently(self._look).is_over:
            if time.time() > deadline:
                say(f"The time, {self.config.time}, is up. Stopping.")
                self._patiently(self._stop)
            elif time.time() - backed_up > BACKUP_SECONDS:
                self._patiently(self._collect)
                backed_up = time.time()
            elif time.time() - asked > WORKER_SECONDS and not has_warned:
                if why := self._why_no_worker():
                    say(f"Warning: {why}\nThe run waits for one. Ctrl-C takes the cluster down.")
                asked, has_warned = time.time(), bool(why)
            else:
                self.pause(POLL_SECONDS)
        self._patiently(self._collect)

    def _look(self) -> State:
        state, text = self._state_of(self.id), self._keep_log()
        self.note(phase=state.phase, words=state.words)
        if not state.is_over and text[self._shown :].strip():
            say(text[self._shown :].rstrip())
            self._shown = len(text)
        return state

    def _patiently(self, step: Callable[[], T]) -> T:
        """Tunnels break, so try again through a new one."""
        since = time.monotonic()
        while True:
            try:
                return step()
            except RunError:
                self.close()
                if time.monotonic() - since > SILENCE_SECONDS:
                    raise
                self.pause(POLL_SECONDS)

    def _rescue(self) -> None:
        """Stop the job and bring back what it has done, if the cluster lets us."""
        if self.job.get("sent") and not self.job.get("fetched"):
            with suppress(InputError, RunError):  # a job that will not stop has a journal all the same
                self._stop()
            try:
                self._collect()
            except (InputError, RunError) as error:
                say(f"Warning: the run could not be fetched. {error}")

    def _end(self) -> None:
        """The reason why no worker came goes with the cluster, so it is read first."""
        try:
            is_reachable = self.job.get("sent") and self._api is not None
            if is_reachable and self.job["phase"] != "finished" and (why := self._why_no_worker()):
                self.note(why=why)
        finally:
            with _on_signals(signal.SIG_IGN):
                self.close()
                self._remove_cluster()
                ending = {} if self._noted_state().is_over else {"phase": "stopped", "words": f"{self.id} was stopped"}
                self.note(up=False, fetched=True, **ending)

    def _remove_cluster(self) -> None:
        if self.job.get("made_nothing"):
            with suppress(InputError, RunError):  # all that can be left is free
                self.take_down()
            return
        say(f"Taking the cluster {self.id} down.")
        for attempt in range(1, DOWN_ATTEMPTS + 1):
            try:
                return self.take_down()
            except (InputError, RunError) as error:
                if attempt == DOWN_ATTEMPTS:
                    say(self._noted_state().words)  # what went wrong before, if anything did
                    raise RunError(
                        f"The cluster {self.id} could not be taken down, and MAY STILL BE COSTING MONEY. "
                        f"`smm cancel {shlex.quote(str(self.directory))}` tries again.\n{error}"
                    ) from None
                time.sleep(POLL_SECONDS)

    def _noted_state(self) -> State:
        return State(self.job["phase"], "\n".join(filter(None, [self.job["words"], self.job.get("why")])))

    @property
    def _is_followed(self) -> bool:
        """Whether an `smm submit` is still looking after the cluster. It keeps the record here up to date."""
        is_held_by_it = self.directory.holder.name == self.job.get("follower")  # and not, say, by `smm resume`
        return bool(self.job["up"]) and is_held_by_it and self.directory.is_live()

    def state(self) -> State:
        self.reread()
        is_noted = self._is_followed or not self.job.get("sent")
        state = self._noted_state() if is_noted else super().state()
        if self.job["up"] and not self._is_followed:
            return State(
                state.phase, f"{state.words}\nNothing is looking after the cluster. `smm cancel` takes it down."
            )
        return state

    def is_at_hand(self) -> bool:
        return not self.job["up"] or self._is_followed

    def log(self) -> str:
        if not self.job.get("sent"):
            launch_log = job_file(self.directory, "launch.log")
            return launch_log.read_text("utf-8", "replace") if launch_log.is_file() else ""
        return self.kept_log() if self._is_followed else super().log()

    def fetch(self) -> State:
        if self._is_followed:
            raise InputError(f"`smm submit` is following the run in {self.directory}, and fetches it by itself.")
        state = super().fetch() if self.job.get("sent") else self._noted_state()
        if state.is_over and self.job["up"]:
            self._end()
        return state

    def cancel(self) -> None:
        if self._is_followed:
            self._cancel_file.touch()
            while self._is_followed:
                time.sleep(0.5)
            self.reread()
        if self.job["up"]:
            with self.directory.locked():
                try:
                    self._rescue()
                finally:
                    self._end()


@contextmanager
def _on_signals(handler: Any) -> Iterator[None]:
    """A signal that was being ignored, as under nohup, stays so."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if signal.getsignal(number) is not signal.SIG_IGN:
                    stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
