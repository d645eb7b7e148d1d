"""The folder that holds everything one daemon keeps, and the way to find that daemon."""

import fcntl
import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from modem_bridge.errors import InputError

_log = logging.getLogger(__name__)
STORE_FILE = "store.sqlite"
TUNING_DIR = "tuning"
ADDRESS_FILE = "address"
_LOCK_FILE = "lock"
MAX_SOCKET_PATH_BYTES = 103  # macOS's limit; Linux allows 107
_MAX_ADDRESS_BYTES = 1024
URI_SEPARATORS = frozenset(",?#")  # gRPC reads an address as a list of URIs
_ADDRESS_SYNTAX = URI_SEPARATORS | {"%"}  # an escape still connects, but can name another file
_ADDRESS = re.compile(r"unix:.{1,107}|[\w.:%\[\]-]{1,255}:\d{1,5}")


@contextmanager
def claim(state_dir: Path) -> Iterator[None]:
    """Create the folder, private to this user, and keep other daemons out of it."""
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not any(state_dir.iterdir()):  # a folder with other things in it is the user's to manage
            state_dir.chmod(0o700)
        lock = (state_dir / _LOCK_FILE).open("a")
    except OSError as error:
        raise InputError(
            f"{state_dir}: cannot be used ({error.strerror}); choose another --state-dir"
        ) from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{state_dir}: another Linkwise daemon is using it; stop that one, or choose "
                "another --state-dir"
            ) from None
        yield


def erase_state(state_dir: Path) -> bool:
    """Deletes only what a daemon wrote there. False if there was nothing."""
    from agent.erasing import erase_store, erase_tuning, is_store  # a player's client needs none

    store = state_dir / STORE_FILE
    if not ((state_dir / _LOCK_FILE).is_file() or is_store(store)):
        return False  # no daemon has run here
    with claim(state_dir):
        return erase_store(store) + erase_tuning(state_dir / TUNING_DIR) > 0


def default_address(state_dir: Path) -> str:
    """In the folder, unless its path cannot be part of a socket's address."""
    state_dir = state_dir.absolute()
    socket = state_dir / "linkwise.sock"
    is_plain = str(socket).isprintable() and _ADDRESS_SYNTAX.isdisjoint(str(socket))
    if len(os.fsencode(socket)) > MAX_SOCKET_PATH_BYTES or not is_plain:
        name = hashlib.sha256(os.fsencode(state_dir)).hexdigest()[:12]
        socket = Path(tempfile.gettempdir(), f"linkwise-{os.getuid()}-{name}.sock")
    return f"unix:{socket}"


def find_address(state_dir: Path) -> str:
    """Where the daemon of this folder listens, if it is running."""
    path = state_dir / ADDRESS_FILE
    try:
        with path.open("rb") as file:
            address = file.read(_MAX_ADDRESS_BYTES).decode("utf-8-sig").strip()
    except OSError:
        return default_address(state_dir)
    except UnicodeDecodeError:
        address = ""
    if address.isprintable() and _ADDRESS.fullmatch(address):
        return address
    _log.warning("%s is damaged, so the usual socket is tried; a restart writes it anew", path)
    return default_address(state_dir)
