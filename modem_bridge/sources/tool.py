"""A source that runs a tool and parses what it prints."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence

from modem_bridge.errors import InputError
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample

_TIMEOUT_S = 5.0
_SYSTEM_PATH = "/usr/sbin:/sbin"  # where iw lives, and not on every user's path
# A tool's own words may name a network or a cell, so only these are passed on.
_REMEDIES = {
    "no extended signal": "this modem gives ModemManager no signal values; try qmicli or at",
    "couldn't find the modemmanager": "ModemManager is not running; start it",
    "couldn't find modem": "ModemManager sees no such modem; see `mmcli -L`",
    "couldn't get bus": "the system bus cannot be reached",
    "no such": "no such device; check its name",
    "permission den": "permission denied; see docs/modems.md",
    "not authorized": "permission denied; see docs/modems.md",
}


def find_tool(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path=_SYSTEM_PATH)


class CommandSource:
    interval_s = 1.0

    def __init__(
        self, name: str, command: Sequence[str], parse: Callable[[str], list[LinkSample]]
    ) -> None:
        tool = find_tool(command[0])
        if tool is None:
            raise InputError(f"source: {name} needs {command[0]}, which is not installed")
        self.name, self._command, self._parse = name, [tool, *command[1:]], parse
        self.last_reply = self._last_words = ""

    def poll(self, now_s: float) -> list[LinkSample]:
        started_s = time.monotonic()
        self.last_reply = self.run()
        carriers = self._parse(self.last_reply)
        if not carriers and (remedy := _remedy(self._last_words)):
            raise OSError(remedy)
        return as_one_sample(carriers, self.name, now_s + time.monotonic() - started_s)

    def run(self, *arguments: str) -> str:
        """What the tool prints. A failure is an OSError with its remedy."""
        try:
            done = subprocess.run(
                [*self._command, *arguments],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIMEOUT_S,
                env=os.environ | {"LC_ALL": "C"},
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise OSError(f"no answer in {_TIMEOUT_S:g} s") from None
        self._last_words = done.stderr + done.stdout[:200]
        if done.returncode:
            ended = f"{self._command[0]} ended with status {done.returncode}"
            raise OSError(_remedy(self._last_words) or ended)
        return done.stdout


def _remedy(said: str) -> str | None:
    return next((remedy for words, remedy in _REMEDIES.items() if words in said.lower()), None)


def checked_name(argument: str) -> str:
    if not re.fullmatch(r"[\w/][\w/.:-]*", argument):
        raise InputError(f"source: {argument!r} is not the name of a device")
    return argument
