"""The folder that holds everything one daemon keeps, and the way to find that daemon."""

import fcntl
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from modem_bridge.errors import InputError

STORE_FILE = "store.sqlite"
TUNING_DIR = "tuning"
ADDRESS_FILE = "address"
_LOCK_FILE = "lock"
MAX_SOCKET_PATH_BYTES = 103  # macOS's limit; Linux allows 107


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
    if not (state_dir / _LOCK_FILE).exists() and not (state_dir / STORE_FILE).exists():
        return False
    with claim(state_dir):
        stores, tuning = list(state_dir.glob(f"{STORE_FILE}*")), state_dir / TUNING_DIR
        for path in stores:
            path.unlink()
        if had_tuning := tuning.exists():
            shutil.rmtree(tuning)
    return bool(stores) or had_tuning


def default_address(state_dir: Path) -> str:
    socket = state_dir / "linkwise.sock"
    if len(os.fsencode(socket)) > MAX_SOCKET_PATH_BYTES:
        name = hashlib.sha256(os.fsencode(state_dir)).hexdigest()[:12]
        socket = Path(tempfile.gettempdir(), f"linkwise-{os.getuid()}-{name}.sock")
    return f"unix:{socket}"


def find_address(state_dir: Path) -> str:
    """Where the daemon of this folder listens, if it is running."""
    try:
        return (state_dir / ADDRESS_FILE).read_text().strip()
    except OSError:
        return default_address(state_dir)
