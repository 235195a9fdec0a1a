"""Where a private Ray keeps its files, and what tidies up after a driver that was killed."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from estimation.execution import cleanup, ray_session
from tests.helpers import until


@pytest.fixture
def long_temp(tmp_path, monkeypatch):
    (folder := tmp_path / ("a long name " * 10)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_a_long_tmpdir_holds_rays_files_behind_a_short_path(long_temp):
    with ExitStack() as stack:
        short = ray_session._private_folder(stack)
        assert len(str(short)) < 35 and (short / "r").resolve().is_relative_to(long_temp)
    assert not short.exists() and not list(long_temp.iterdir())


def test_a_tmpdir_that_takes_no_socket_is_passed_over_aloud(long_temp, monkeypatch, caplog):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(socket.socket, "bind", refuse)
    with ExitStack() as stack:
        assert not (ray_session._private_folder(stack) / "r").is_symlink()
    assert f"{long_temp} cannot hold a socket" in caplog.text


def test_the_clean_up_ends_a_raylets_children_on_a_python_without_pidfd(long_temp, tmp_path):
    """The raylet is a stand-in: a shell by that name."""
    (tmp_path / "raylet").symlink_to("/bin/sh")
    code = (
        "import os, runpy, signal, sys; vars(os).pop('pidfd_open', 0); vars(signal).pop('pidfd_send_signal', 0)\n"
        f"runpy.run_path({cleanup.__file__!r}, run_name='__main__')"
    )
    with ExitStack() as stack:
        folder = ray_session._private_folder(stack)
        raylet = stack.enter_context(subprocess.Popen([tmp_path / "raylet", "-c", "sleep 200 & wait", folder]))
        until(psutil.Process(raylet.pid).children)
        subprocess.run([sys.executable, "-IS", "-c", code, folder, str(os.getpid())], input=b"", check=True)
        assert raylet.wait(60) == 0
        assert not Path(folder).exists() and not list(long_temp.iterdir())
