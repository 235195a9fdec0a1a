"""Slurm from a laptop. The frozen run is copied to the login node, and stays there until it is fetched.

Only the job needs this package there. Following it takes Slurm's own programs, bash and tar.
"""

import json
import re
import secrets
import shlex
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

from estimation.errors import InputError, RunError
from estimation.launch import installation, slurm_variables, transfer
from estimation.launch.batch_script import Site, sbatch_flags, scripts
from estimation.launch.job_plan import SCRIPT, WORKER_LOG, parsed_job
from estimation.launch.launcher import PREFIX, Phase, State, job_file
from estimation.launch.programs import Refused, shell_path
from estimation.launch.slurm import Slurm
from estimation.launch.ssh import Dropped, Ssh
from estimation.record.files import replacing

ANSWER = f"{PREFIX}answer"  # sbatch's, kept there in case the connection breaks before it arrives
BY_PROGRESS: dict[str, Phase] = {"finished": "finished", "stopped": "stopped"}


@dataclass(frozen=True)
class _Look:
    is_there: bool
    is_locked: bool
    answer: str
    progress: dict[str, Any]
    log: str


class SlurmOverSsh(Slurm):
    shares_files = False
    _seen: _Look | None = None  # until the queue is next asked

    @cached_property
    def _ssh(self) -> Ssh:
        return Ssh(str(self.config.host))

    @cached_property
    def _tag(self) -> str:
        """Each submission has a folder of its own, so that none can overwrite another's evaluations."""
        return secrets.token_hex(3)

    @property
    def _site(self) -> Site:
        folder = PurePosixPath(self.config.folder)
        run = folder / f"{re.sub(r'[^A-Za-z0-9_-]+', '_', self.directory.path.name)[:80]}-{self._tag}"
        python = self.config.python or ("python3" if self.config.container else str(folder / "env/bin/python"))
        return Site(run, str(folder), python, (), ("--tracking", "off"))

    @property
    def _there(self) -> str:
        return shlex.quote(str(PurePosixPath(self.job["script"]).parent))

    @property
    def location(self) -> str:
        return f"{self.config.host}:{PurePosixPath(self.job['script']).parent}"

    def _call(self, words: Sequence[str]) -> str:
        hidden = " ".join(f'"${{!{prefix}@}}"' for prefix in slurm_variables.FILTERS)
        return self._ssh.run(f"unset {hidden}\n{shlex.join(words)}")

    def _shell(self, script: str) -> str:
        return self._ssh.run(f"cd {shell_path(self.config.folder)} || exit\n{script}")

    def check(self) -> None:
        host, folder = self.config.host, shell_path(self.config.folder)
        try:
            has_slurm, place = self._ssh.run(
                f"command -v sbatch >/dev/null; echo $?; mkdir -p {folder} && cd {folder} && pwd && "
                "{ test -w . || { echo 'Permission denied' >&2; false; }; }"
            ).splitlines()
        except Refused as refusal:
            raise InputError(
                f"The folder {self.config.folder} on {host} cannot be written. Choose another `folder`.\n{refusal}"
            ) from None
        if has_slurm != "0":
            raise InputError(
                f"A login shell on {host} has no `sbatch` on its PATH. `host` must be a login node of the cluster. "
                "If Slurm is a module there, load it in ~/.bash_profile."
            )
        self.config = self.config.model_copy(update={"folder": place})
        if (image := self.config.container) is None:
            self._check_python()
            return
        if not image.startswith("~/"):  # `setup` may change the working directory
            self.config = self.config.model_copy(update={"container": str(PurePosixPath(place, image))})
        self._check_container()

    def _check_python(self) -> None:
        """Unless `python` says otherwise: the environment that we offer to make, or failing that `python3`."""
        host, named = str(self.config.host), self.config.python
        target, folder = shell_path(self._site.python), shlex.quote(self.config.folder)
        choice = f"python={target}\n" + "[[ -x $python ]] || python=python3\n" * (not named)
        found = installation.judged(self._shell(self._setup + choice + installation.question('"$python"')), host)
        if not found.fault:
            self.config = self.config.model_copy(update={"python": named or found.python})
            return
        if not found.takes_it:
            raise InputError(
                f"{host} {found.fault}\nLoad a Python in the cluster config, as in `setup: [module load python/3.12]`, "
                "or name one with the key `python`."
            )
        making = [] if named else [f"test -x {target} || python3 -m venv {folder}/env"]
        wheel = shlex.quote(self._leave(*installation.wheel()))
        pip = f"{target} -m pip install"
        lines = [*making, f"{pip} {wheel}", f"{pip} --force-reinstall --no-deps {wheel}"]
        script = self._leave("install.sh", "\n".join([f"cd {folder}", self._setup, "set -e", *lines, ""]).encode())
        raise InputError(
            f"{host} {found.fault} Nothing was queued. This machine's has been copied there as a wheel. To `pip "
            f"install` it {'in that Python' if named else f'in {self.config.folder}/env'}, run\n"
            f"  {shlex.join(['ssh', host, shlex.join(['bash', '-l', script])])}"
        )

    def _leave(self, name: str, content: bytes) -> str:
        path = str(PurePosixPath(self.config.folder, name))
        new = shlex.quote(f"{path}.new")
        whole = f"test $(wc -c <{new}) -eq {len(content)}"
        self._ssh.run(f"umask 077; cat >{new} && {whole} && mv {new} {shlex.quote(path)}", content)
        return path

    def submit(self, tracking: str | None) -> None:
        site = self._site
        package = transfer.packed(self.directory, scripts(self.config, site, self.name))
        for stale in (self.log_file, self.directory.path / WORKER_LOG):
            stale.unlink(missing_ok=True)
        self.note(id="", cluster=None, script=str(site.run / SCRIPT))  # first, since the answer may be lost
        hidden = " ".join(slurm_variables.overriding(sbatch_flags(self.config, site, self.name)))
        script = f"""
            run={self._there}
            mkdir "$run" || exit
            trap 'rm -rf "$run"' EXIT
            trap '' HUP PIPE
            tar -xzf - -C "$run" && cd {shlex.quote(site.workdir)} || exit 1
            unset {hidden}
            answer=$(MLFLOW_TRACKING_URI=off sbatch --parsable "$run/{SCRIPT}" </dev/null) || exit 1
            trap - EXIT
            echo "$answer" | tee "$run/{ANSWER}"
        """
        folder = shlex.quote(str(self.directory))
        try:
            answer = self._ssh.run(script, package)
        except Refused as refusal:
            job_file(self.directory, "json").unlink()
            raise InputError(f"{self.config.host} refused the job. It says:\n{refusal}") from None
        except Dropped as error:
            raise RunError(f"{error}\nNothing is harmed. `smm status {folder}` tells if the job was queued.") from None
        try:
            self._accept(answer, self.job["script"])
        except InputError:  # it was withdrawn
            with suppress(RunError):
                self._ssh.run(f"rm -rf {self._there}")
            job_file(self.directory, "json").unlink()
            raise

    @property
    def _look(self) -> _Look:
        if self._seen is None:
            files = f"printf '\\0'; cat {ANSWER}; printf '\\0'; cat progress.json; printf '\\0'; cat {PREFIX}log"
            text = self._ssh.run(f"{{ cd {self._there} && {{ printf x; cat lock; {files}; }}; }} 2>/dev/null; true")
            lock, answer, written, log = text.split("\0", 3) if text else [""] * 4
            progress = {}
            with suppress(ValueError):
                progress = json.loads(written)
            self._seen = _Look(bool(text), len(lock) > 1, answer, progress, log)
        return self._seen

    def _is_done(self) -> bool:
        return self._look.progress.get("state") == "finished" and not self._look.is_locked

    def is_at_hand(self) -> bool:
        return bool(self.job.get("fetched")) or self._ssh.is_open()

    def state(self) -> State:
        if self.job.get("fetched"):
            return self._noted_state()
        self._seen = None
        if not self.job["id"]:
            if not self._look.is_there:
                return State("stopped", f"The job was never queued: the connection to {self.config.host} was lost")
            if (job := parsed_job(self._look.answer)) is None:
                raise RunError(f"The run is still being handed to Slurm in {self.location}. Ask again in a moment.")
            self.note(id=job[0], cluster=job[1])
        if (state := super().state()).phase == "ended":
            return State(BY_PROGRESS.get(self._look.progress.get("state", ""), "failed"), state.words)
        return state

    def log(self) -> str:
        return self.kept_log() if self.job.get("fetched") else self._look.log

    def progress(self) -> dict[str, Any]:
        return super().progress() if self.job.get("fetched") else self._look.progress

    def cancel(self) -> None:
        if not self.job.get("fetched"):
            super().cancel()

    def fetch(self) -> State:
        """Once an ended run is here, the cluster is never asked again, so later work here is not overwritten."""
        if (state := self.state()).phase == "finished" and not self.job.get("fetched") and not self._look.is_there:
            raise RunError(f"The run's folder, {self.location}, is no longer there.")
        if self.job.get("fetched"):
            return state
        with self.directory.locked():
            if self._look.is_there:
                self._download()
            self.note(fetched=state.is_over, phase=state.phase, words=state.words)
        if state.is_over:
            self._cancel_workers()
        return state

    def _download(self) -> None:
        """result.json is read first, so it never comes with a journal that is older. tar exits 1 if a file grows."""
        left_out = f"-path ./code -o -path ./lock -o -path './{PREFIX}*' -o -path ./result.json -o -name '.?*'"
        script = f"""
            cd {self._there} || exit
            {{ find . -maxdepth 1 -name result.json -print0; find . \\( {left_out} \\) -prune -o -type f -print0; }} |
                tar -czf - --null -T -
            (($? < 2))
        """
        with tempfile.TemporaryFile(dir=self.directory.path) as packed:
            try:
                self._ssh.copy(script, packed)
            except Dropped as error:
                raise RunError(f"{error}\nNothing here has changed. Fetch again.") from None
            packed.seek(0)
            transfer.unpack(packed, self.directory)
        logs = {self.log_file: self._look.log}
        if self.config.worker_jobs:
            logs[self.directory.path / WORKER_LOG] = self._ssh.run(f"cat {self._there}/{WORKER_LOG} 2>/dev/null; true")
        for path, text in logs.items():
            with replacing(path, durable=False) as temporary:
                temporary.write_text(text, encoding="utf-8")
