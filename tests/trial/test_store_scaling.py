from contextlib import contextmanager

from agent.store import flat_rows, open_for_reading, reading
from benchmarks.trial_report import write_store


def test_sqlites_work_to_read_a_store_grows_with_its_rows_and_no_faster(tmp_path, monkeypatch):
    ticks = []

    @contextmanager
    def counting(path):
        with open_for_reading(path) as connection:
            connection.set_progress_handler(lambda: ticks.append(1), 1000)
            yield connection

    def work(decisions):
        write_store(path := tmp_path / f"{decisions}.sqlite", decisions)
        ticks.clear()
        assert sum(1 for _ in flat_rows.store_rows(path)) > 0.9 * decisions
        return len(ticks)

    monkeypatch.setattr(reading, "open_for_reading", counting)
    assert work(10_000) < 11 * work(1000)
