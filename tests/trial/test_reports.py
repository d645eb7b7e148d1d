import csv
import gzip
import json
import sqlite3
import subprocess
import sys

import duckdb
import numpy as np
import pandas
import pytest
from support import ROOT, Rig, download, linkwise, linkwise_json, wait_for

from agent.client import AbandonedDownload, Viewing, messages
from agent.export import export_decisions
from agent.store.flat_rows import COLUMNS
from agent.trial.playbacks import Playback, Totals, read_playbacks
from agent.trial.report import build_report, conclusions
from agent.trial.report_page import render_page
from agent.trial.verify import verify_decisions
from benchmarks.trial_report import share_found
from modem_bridge.errors import InputError

TRIAL, ARM, PLAYER = "'); DROP TABLE decisions; --", '=HYPERLINK("x")', "<script>ä</script>"
STORE = "store.sqlite"


def watch(rig, playback_id):
    playback = rig.open(player=PLAYER, playback_id=playback_id)
    playback.decide()
    for rung_id, stall_s in (("sd", 0), ("mid", 0.5), ("mid", 0)):
        rig.now_s += 4
        playback.decide(download(rung_id), buffer_s=4, stall_s=stall_s)
    viewing = Viewing(startup_s=1.25, watched_s=19.5)
    playback.close(download("sd"), viewing=viewing, ending=messages.ENDING_FINISHED)


@pytest.fixture
def logged(tmp_path):
    with Rig(tmp_path / "state", trial={"name": TRIAL, "arms": [{"name": ARM}]}) as rig:
        watch(rig, "one")
        wait_for(
            lambda: [p for p in read_playbacks([rig.state_dir / STORE]) if p.ending == "finished"]
        )
        yield rig


def report_of(*paths):
    return build_report(read_playbacks(paths))


@pytest.mark.slow
def test_a_hand_worked_playback_is_reported_while_the_daemon_writes(logged, tmp_path):
    report = linkwise_json(
        "trial", "report", "--state-dir", logged.state_dir, "--html", tmp_path / "r.html"
    )
    arm = report["arms"][ARM]
    assert (report["trial"], report["decisions"], arm["players"]) == (TRIAL, 4, {PLAYER: 1})
    expected = {
        "qoe": ((2 - 8 * 0.5 - 1) + 2 + (1 - 1)) / 3,
        "bitrate_mbps": 5 / 3,
        "stall_ratio": 0.5 / 20,
        "startup_s": 1.25,
        "switches_per_minute": 2 / 19.5 * 60,
    }
    assert {name: arm[name]["mean"] for name in expected} == pytest.approx(expected)
    page = (tmp_path / "r.html").read_text()
    assert ("<script" in page, "&lt;script&gt;ä" in page, "<svg" in page) == (False, True, True)
    assert ARM in linkwise("trial", "report", logged.state_dir).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "read"),
    [
        ("csv", pandas.read_csv),
        ("jsonl", lambda path: pandas.read_json(path, lines=True)),
        ("parquet", pandas.read_parquet),
    ],
)
def test_exports_open_in_pandas_and_duckdb_and_report_like_the_store(
    logged, tmp_path, ending, read
):
    out = tmp_path / f"device.{ending}"
    linkwise("trial", "export", "--state-dir", logged.state_dir, "--out", out)
    table = read(out)
    assert list(table.columns) == list(COLUMNS)
    assert table["fetched_kbps"].tolist() == [1000, 2000, 2000, 1000]
    odds = json.loads(table["probabilities"][1])
    assert (sum(odds), np.argmax(odds)) == (pytest.approx(1, abs=1e-5), table["chosen_rung"][1])
    assert duckdb.sql(f"SELECT count(*), sum(stall_s) FROM '{out}'").fetchall() == [(4, 0.5)]
    assert report_of(out) == report_of(logged.state_dir / STORE)


def test_names_stay_text_in_a_spreadsheet_and_its_saved_copy_reads_the_same(logged, tmp_path):
    export_decisions(logged.state_dir / STORE, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        rows = list(csv.reader(file))
    assert rows[1][rows[0].index("arm")] == f"'{ARM}"
    numeric = [kind is not str for kind, _ in COLUMNS.values()]
    for encoding in ("utf-16", "cp1252", "utf-8-sig"):
        with gzip.open(tmp_path / "b.csv.gz", "wt", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=";").writerows(
                [c.replace(".", ",") if n else c for c, n in zip(row, numeric, strict=True)]
                for row in rows
            )
        assert report_of(tmp_path / "b.csv.gz") == report_of(tmp_path / "a.csv")


def test_an_export_given_twice_or_inside_a_later_one_counts_once(logged, tmp_path):
    store = logged.state_dir / STORE
    export_decisions(store, tmp_path / "early.jsonl")
    watch(logged, "two")
    watch(logged, "two")  # the same playback, in a new session
    wait_for(lambda: export_decisions(store, tmp_path / "late.csv") == 12)
    (tmp_path / "doubled.jsonl").write_text((tmp_path / "early.jsonl").read_text() * 2)
    names = "early.jsonl", "late.csv", "late.csv", "doubled.jsonl"
    report = report_of(*(tmp_path / name for name in names))
    assert (report["decisions"], report["playbacks"]) == (12, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"format_version": 2', '"format_version": 3', "newer release"),
        ('"stall_s": 0.5', '"stall_s": "x"', "row 2: stall_s"),
        ('"qoe"', '"score"', "qoe is missing"),
        ("}\n", "\n", "row 1 is no JSON"),
    ],
)
def test_a_damaged_export_is_refused_with_its_row(logged, tmp_path, old, new, named):
    export_decisions(logged.state_dir / STORE, path := tmp_path / "a.jsonl")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=named):
        report_of(path)


def test_stalls_that_no_scored_download_carries_still_cost_qoe_and_no_session_is_hidden(tmp_path):
    with Rig(tmp_path) as rig:
        playback = rig.open()
        playback.decide(download("sd"), stall_s=2)
        playback.decide(download("mid"))
        playback.close(stall_s=3, ending=messages.ENDING_LEFT)
        rig.open().close(ending=messages.ENDING_ERROR)
    arm = report_of(tmp_path / STORE)["arms"]["default"]
    assert (arm["decisions"], arm["endings"]) == (2, {"left": 1, "error": 1})
    assert arm["qoe"]["mean"] == (2 - 1) - 8 * (2 + 3)
    assert arm["switches_per_minute"]["mean"] == pytest.approx(60 / 8)


def test_a_session_that_outlives_a_damaged_store_is_reported_from_the_new_one(logged):
    playback, store = logged.open(), logged.daemon.controller._store
    store.flush()
    damage = sqlite3.DatabaseError("malformed")
    damage.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
    with store._lock:
        store._recover(damage)
    logged.watch(3, playback)
    store.flush()
    assert report_of(store.path)["decisions"] == verify_decisions(store.path)["same"] == 3


@pytest.mark.slow
def test_exported_traces_feed_eval(logged, tmp_path):
    logged.watch(40, rate_mbps=3.8)
    wait_for(lambda: report_of(logged.state_dir / STORE)["decisions"] == 44)
    linkwise("trial", "export", "--state-dir", logged.state_dir, "--traces", tmp_path / "t")
    export_decisions(logged.state_dir / STORE, tmp_path / "t.csv")
    assert linkwise_json("trial", "report", tmp_path)["decisions"] == 44
    assert linkwise_json("trace", "show", tmp_path / "t")["mean_mbps"] == pytest.approx(4, rel=0.03)
    assert linkwise_json("eval", tmp_path / "t")["policies"]["ea3c"]["bitrate_mbps"] > 1.5


def fleet(gain_by_device, each=40, trial="t"):
    rng = np.random.default_rng(0)
    return [
        Playback(
            str(device),
            trial,
            "ab"[n % 2],
            "",
            str(n),
            Totals(1, 1, rng.normal(1 + gain * (n % 2), 0.3), watched_s=360),
        )
        for device, gain in enumerate(gain_by_device)
        for n in range(each)
    ]


def test_a_real_gain_is_found_and_one_that_a_single_device_makes_is_not():
    assert build_report(fleet([0.15] * 10))["arms"]["b"]["verdict"] == "better"
    assert build_report(fleet([0.15] * 10), baseline="b")["arms"]["a"]["verdict"] == "worse"
    report = build_report(fleet([1.5] + [0] * 9))
    (sentence,) = conclusions(report)
    assert "no detectable difference" in sentence and "more hours of viewing" in sentence
    assert sentence in render_page(report)
    assert build_report(fleet([9], each=8))["arms"]["b"]["verdict"] == "too few playbacks"


@pytest.mark.slow
def test_identical_arms_are_told_apart_about_one_time_in_twenty():
    qoe = np.random.default_rng(0).lognormal(size=200)
    assert 0.01 < share_found((qoe, qoe), devices=10, each=10, repeats=300) < 0.08


def test_two_trials_are_never_pooled():
    playbacks = fleet([0]) + fleet([0, 0], trial="u")
    with pytest.raises(InputError, match="--trial"):
        build_report(playbacks)
    assert build_report(playbacks, "u")["playbacks"] == 80


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True], ids=["synthetic", "real"])
def test_the_simulated_fleet_finds_that_ea3c_beats_bb(tmp_path, request, real):
    traces = [request.getfixturevalue("data_dir") / "pensieve/test"] if real else []
    command = [sys.executable, ROOT / "examples/simulated_fleet.py", tmp_path, *traces]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "ea3c against bb: better" in printed


@pytest.mark.parametrize("gap", [", ", " , ", "; "])
def test_an_export_saved_with_spaces_round_its_commas_reads_the_same(tmp_path, gap):
    with Rig(tmp_path / "state") as rig:
        watch(rig, "one")
    export_decisions(tmp_path / "state" / STORE, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        lines = [
            gap.join('"{}"'.format(c.replace('"', '""')) if "," in c else c for c in row)
            for row in csv.reader(file)
        ]
    (tmp_path / "b.csv").write_text("\n".join(lines))
    assert report_of(tmp_path / "b.csv") == report_of(tmp_path / "a.csv")


def test_rescues_and_wasted_bytes_are_exported_and_reported_and_are_no_segments(tmp_path):
    with Rig(tmp_path / "state") as rig:
        playback = rig.open(can_abandon=True)
        playback.decide(download("uhd", 20), buffer_s=4, playback_rate=2)
        assert playback.check("uhd", received_bytes=1000, elapsed_s=2, buffer_s=2).abandon
        given_up = [
            AbandonedDownload(rung_id=rung_id, received_bytes=250_000, elapsed_s=2)
            for rung_id in ("uhd", "mid")
        ]
        playback.close(download("sd", duration_s=2), abandoned=given_up)
    store, out = tmp_path / "state" / STORE, tmp_path / "a.csv"
    export_decisions(store, out)
    last = pandas.read_csv(out).iloc[-1]
    assert (last["abandoned"], last["rescues"], last["wasted_bytes"]) == (2, 1, 500_000)
    assert [each["given_up_by"] for each in json.loads(last["abandoned_downloads"])] == [
        "daemon",
        "player",
    ]
    assert report_of(out) == report_of(store)
    arm = report_of(out)["arms"]["default"]
    assert (arm["bitrate_mbps"]["mean"], arm["wasted_share"]["mean"]) == (1, 0.1)
    assert arm["rescues_per_hour"]["mean"] == pytest.approx(3600 / 3)  # 6 s of video, at 2x


@pytest.mark.parametrize("ending", ["jsonl", "parquet"])
def test_a_first_version_export_reads_in_every_format(tmp_path, ending):
    released, out = ROOT / "tests/released/v1/export.csv", tmp_path / f"old.{ending}"
    table = pandas.read_csv(released)
    if ending == "parquet":
        table.to_parquet(out)
    else:
        table.to_json(out, orient="records", lines=True, double_precision=15)
    arms = [report_of(path)["arms"]["default"] for path in (out, released)]
    assert arms[0]["qoe"] == pytest.approx(arms[1]["qoe"]) and arms[0]["rescues"] == 0
