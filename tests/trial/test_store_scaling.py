from agent.store import flat_rows, open_for_reading
from benchmarks.trial_report import write_store


def test_sqlites_work_to_read_a_store_grows_with_its_rows_and_no_faster(tmp_path, monkeypatch):
    ticks = []

    def counting(path):
        reader = open_for_reading(path)
        reader.thing.set_progress_handler(lambda: ticks.append(1), 1000)
        return reader

    def work(decisions):
        write_store(path := tmp_path / f"{decisions}.sqlite", decisions)
        ticks.clear()
        assert sum(1 for _ in flat_rows.store_rows(path)) > 0.9 * decisions
        return len(ticks)

    monkeypatch.setattr(rows, "open_for_reading", counting)
    assert work(10_000) < 11 * work(1000)
