"""Deleting what Linkwise wrote, and nothing else.

A state folder may hold a user's files too. So files go by their exact names, and a folder goes
only once that has emptied it. Whatever writes a new kind of file there must add its name here.
Each `erase_` function returns the number of files that it deleted.
"""

import contextlib
import json
import re
import sqlite3
from pathlib import Path
from typing import get_args

from modem_bridge.sample import Network

_SET_ASIDE = r"\.damaged-\d{10,}"
_SQLITE_PARTS = ("", "-wal", "-shm", "-journal")
_STORE_TABLES = frozenset({"device", "sessions", "decisions"})
_TUNING_STATE_FILE = "state.json"
_PROFILE_FOLDER = re.compile(rf"({'|'.join(get_args(Network))})(-live)?")
_PROFILE_FILES = ("candidate.safetensors",)
_COLUMN_FOLDER = re.compile(r"column-(0|[1-9]\d*)")
_COLUMN_FILES = ("card.json", "policy.onnx", "weights.safetensors")


def is_store(path: Path) -> bool | None:
    """Whether the database is ours. None if it is missing, still empty or damaged."""
    # As immutable, it is read without leaving SQLite's own files beside it.
    address = f"{path.absolute().as_uri()}?immutable=1"
    try:
        with contextlib.closing(sqlite3.connect(address + "&mode=ro", uri=True)) as connection:
            names = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    except sqlite3.Error:
        return None
    return names >= _STORE_TABLES if names else None


def erase_store(path: Path) -> int:
    """Also deletes the damaged stores that were set aside."""
    endings = "|".join(_SQLITE_PARTS)
    erased = _erase_matching(path.parent, rf"{re.escape(path.name)}{_SET_ASIDE}({endings})")
    if is_store(path) is False:
        return erased
    target = path.resolve()  # SQLite writes through a link, and keeps its other files over there
    return erased + sum(_unlink(target.with_name(target.name + part)) for part in _SQLITE_PARTS)


def erase_tuning(folder: Path) -> int:
    if not folder.is_dir():
        return 0
    erased = _erase_matching(folder, re.escape(_TUNING_STATE_FILE) + _SET_ASIDE)
    if not _is_foreign_json(folder / _TUNING_STATE_FILE):
        erased += erase_files(folder, _TUNING_STATE_FILE)
    for profile in list(folder.iterdir()):
        if _PROFILE_FOLDER.fullmatch(profile.name):
            erased += erase_profile(profile)
    _remove_if_empty(folder)
    return erased


def erase_profile(folder: Path) -> int:
    """All that was tuned on one network."""
    erased = erase_columns(folder) + erase_files(folder, *_PROFILE_FILES)
    _remove_if_empty(folder)
    return erased


def erase_columns(profile_folder: Path, keep: frozenset[str] = frozenset()) -> int:
    erased = 0
    for folder in list(profile_folder.glob("column-*")):
        # We make no links, so one in a column's place leads to a model of the user's.
        is_ours = _COLUMN_FOLDER.fullmatch(folder.name) and not folder.is_symlink()
        if is_ours and folder.name not in keep:
            erased += erase_files(folder, *_COLUMN_FILES)
            _remove_if_empty(folder)
    return erased


def erase_files(folder: Path, *names: str) -> int:
    """Also deletes what an interrupted `write_atomically` left of them."""
    return sum(_unlink(folder / each) for name in names for each in (name, f".{name}.partial"))


def _is_foreign_json(path: Path) -> bool:
    try:
        fields = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return False
    return not (isinstance(fields, dict) and {"format_version", "profiles"} <= fields.keys())


def _erase_matching(folder: Path, pattern: str) -> int:
    return sum(_unlink(path) for path in list(folder.iterdir()) if re.fullmatch(pattern, path.name))


def _unlink(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    path.unlink(missing_ok=True)
    return True


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
