import sqlite3
import time
from contextlib import closing

import pytest
from support import Rig, query, wait_for

from agent.settings import StoreSettings
from agent.store import Store
from agent.store.records import DecisionRow
from modem_bridge.errors import InputError


def decision(number, age_s=0.0, features=None):
    return DecisionRow(
        "s", number, time.time() - age_s, "wifi", 0, "rule", None, 0, 1, 0, "", features, None, 0
    )


def test_a_damaged_store_is_set_aside_not_deleted(tmp_path):
    (tmp_path / "store.sqlite").write_bytes(b"not a database" * 100)
    with Rig(tmp_path) as rig:
        rig.watch(2)
    (aside,) = tmp_path.glob("store.sqlite.damaged-*")
    assert aside.read_bytes() == b"not a database" * 100
    assert query(tmp_path, "SELECT count(*) FROM decisions") == [(2,)]


@pytest.mark.slow
def test_a_locked_store_never_fails_a_decision_and_status_counts_the_loss(rig):
    with closing(sqlite3.connect(rig.state_dir / "store.sqlite", isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert len(rig.watch(3)) == 3
        wait_for(lambda: rig.client.status().store_dropped_rows == 6)
    rig.watch(1)
    wait_for(lambda: query(rig.state_dir, "SELECT count(*) FROM decisions") == [(1,)])


def test_a_store_from_a_newer_release_is_refused_untouched(tmp_path):
    query(tmp_path, "PRAGMA user_version = 99")
    before = (tmp_path / "store.sqlite").read_bytes()
    with pytest.raises(InputError, match="newer release"):
        Store(tmp_path / "store.sqlite", StoreSettings())
    assert (tmp_path / "store.sqlite").read_bytes() == before


def test_old_rows_are_pruned_even_while_nothing_plays(tmp_path):
    with closing(Store(tmp_path / "store.sqlite", StoreSettings())) as store:
        for row in (decision(1, 86_500), decision(2, 86_300), decision(3)):
            store.add(row)
    Store(tmp_path / "store.sqlite", StoreSettings(max_age_days=1)).close()
    assert query(tmp_path, "SELECT number FROM decisions") == [(2,), (3,)]


def test_past_the_size_limit_the_oldest_rows_go(tmp_path):
    rows = [decision(number, 300 - number, bytes(10_000)) for number in range(300)]
    with closing(Store(tmp_path / "store.sqlite", StoreSettings(max_size_mb=1))) as store:
        for row in rows:
            store.add(row)
    ((count, newest),) = query(tmp_path, "SELECT count(*), max(number) FROM decisions")
    assert 50 < count < 100
    assert newest == 299
