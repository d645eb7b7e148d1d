"""A released store: read as it is, migrated whole or not at all, and read without writing."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from support import LINKWISE, ROOT, Rig, query

from agent.settings import StoreSettings
from agent.store import Store
from agent.store.flat_rows import store_rows
from agent.store.schema import SCHEMA_VERSION

# Kills itself at the last step of the migration, with all before it already on the disk.
CRASH = """
import os, sqlite3, sys
from agent.store.schema import migrate
connection = sqlite3.connect(sys.argv[1])
connection.execute("PRAGMA cache_size = 0")
connection.set_trace_callback(lambda sql: sql == "COMMIT" and os.kill(os.getpid(), 9))
migrate(connection, "")
"""


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(ROOT / "tests/released/v1/state/store.sqlite", tmp_path))


def migrate(path):
    Store(path, StoreSettings(max_age_days=1e5)).close()


def tables(folder):
    return query(folder, "SELECT name, sql FROM sqlite_master ORDER BY name")


def test_reading_leaves_it_unchanged_and_migrating_keeps_every_value(old, tmp_path):
    content, rows = old.read_bytes(), list(store_rows(old))
    assert old.read_bytes() == content and len(rows) == 30
    migrate(old)
    assert query(tmp_path, "PRAGMA user_version") == [(SCHEMA_VERSION,)]
    assert list(store_rows(old)) == rows
    (tmp_path / "new").mkdir()
    migrate(tmp_path / "new/store.sqlite")
    assert tables(tmp_path) == tables(tmp_path / "new")


def test_a_kill_in_mid_migration_leaves_the_old_store_whole(old, tmp_path):
    rows, before = list(store_rows(old)), tables(tmp_path)
    crashed = subprocess.run([sys.executable, "-c", CRASH, old], cwd=ROOT)
    assert crashed.returncode == -signal.SIGKILL
    assert (query(tmp_path, "PRAGMA user_version"), tables(tmp_path)) == ([(1,)], before)
    migrate(old)
    assert list(store_rows(old)) == rows


def test_a_report_that_began_before_the_migration_ends_on_the_old_rows(old):
    expected, reading = list(store_rows(old)), store_rows(old)
    first = next(reading)
    migrate(old)
    assert [first, *reading] == expected


def without_write_access(folder, *arguments):
    for path in (*folder.iterdir(), folder):
        path.chmod(0o500)
    # Root ignores permissions until it gives up this capability.
    as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if as_user and (not shutil.which("setpriv") or subprocess.run([*as_user, "true"]).returncode):
        pytest.skip("root cannot be kept from writing here")
    assert subprocess.run([*as_user, "touch", folder / "x"], capture_output=True).returncode
    command = [*as_user, LINKWISE, "trial", *arguments, "--state-dir", folder]
    done = subprocess.run(command, capture_output=True, text=True)
    folder.chmod(0o700)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_read_only_folder_is_reported_and_exported_with_the_rows_that_a_crash_left(tmp_path):
    clean, crashed = tmp_path / "clean", tmp_path / "crashed"
    with Rig(clean) as rig:
        rig.watch(3)
        rig.daemon.controller._store.flush()
        shutil.copytree(clean, crashed, ignore=shutil.ignore_patterns("*-shm", "*.sock"))
    with closing(sqlite3.connect(f"file:{crashed}/store.sqlite?immutable=1", uri=True)) as bare:
        assert not bare.execute("SELECT * FROM sqlite_master").fetchall()  # all is in its log
    assert "3 decisions" in without_write_access(clean, "report")
    without_write_access(crashed, "export", "--out", tmp_path / "a.jsonl", "--traces", tmp_path)
    assert len((tmp_path / "a.jsonl").read_text().splitlines()) == 4
