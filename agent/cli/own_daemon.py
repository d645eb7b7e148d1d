"""The daemon that `play` and `proxy` use: the running one, or else one that lives as long as they.

Run as a module, this is `linkwise serve` that also stops when its standard input closes, so that
it cannot outlive a parent that was killed.
"""

import logging
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import grpc

from agent.client import Client

_log = logging.getLogger(__name__)
_START_S = 15.0
_STOP_S = 10.0
_LOOK_AGAIN_S = 0.1


class DaemonAccess:
    def __init__(self, state_dir: Path, config: Path | None) -> None:
        self._state_dir, self._config = state_dir, config
        self._process: subprocess.Popen[bytes] | None = None
        self._launched_at_s = 0.0

    def connect(self) -> Client:
        return Client(state_dir=self._state_dir)

    def is_starting(self) -> bool:
        alive = self._process is not None and self._process.poll() is None
        return alive and time.monotonic() - self._launched_at_s < _START_S

    def _answers(self) -> bool:
        try:
            with self.connect() as client:
                client.status()
        except grpc.RpcError:
            return False
        return True

    def wait_until_started(self) -> None:
        while self.is_starting() and not self._answers():
            time.sleep(_LOOK_AGAIN_S)

    def start_if_absent(self) -> None:
        if self._answers():
            return
        self._messages = tempfile.TemporaryFile()  # noqa: SIM115 (closed in `close`)
        config = ["--config", str(self._config)] * bool(self._config)
        self._process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                __name__,
                "serve",
                f"--state-dir={self._state_dir}",
                *config,
            ],
            stdin=subprocess.PIPE,
            stdout=self._messages,
            stderr=self._messages,
            process_group=0,  # Ctrl-C must not stop it before it has our last report
        )
        self._launched_at_s = time.monotonic()

    def close(self) -> None:
        if self._process is None:
            return
        with self._messages:
            if (self._process.poll() or 0) > 0:
                self._messages.seek(0)
                last_line = (
                    self._messages.read().decode(errors="replace").strip().rpartition("\n")[2]
                )
                _log.warning("no daemon was started: %s", last_line.removeprefix("linkwise: "))
            try:
                self._process.communicate(timeout=_STOP_S)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    runpy.run_module("agent.cli.main", run_name="__main__")
