import csv
import errno
import itertools
import json
import random
import subprocess
import sys
import termios
import time
from types import SimpleNamespace

import pytest
from fake_modems import CELL_ID, NR_CELL, AtModem, DiagModem, block, log_frame, lte_pdsch
from support import LINKWISE, ROOT, Rig, download, linkwise, linkwise_json, wait_for

from agent.client import messages
from agent.serving.recent_samples import RecentSamples
from modem_bridge.errors import InputError
from modem_bridge.parsers.diag_frames import LOGGING_OFF
from modem_bridge.recorder import follow
from modem_bridge.sample import LinkSample
from modem_bridge.sources import source, survey
from modem_bridge.sources.at import AtSource
from modem_bridge.sources.counter import network_of
from modem_bridge.sources.diag import DiagSource
from modem_bridge.sources.specs import open_source, open_sources
from modem_bridge.traces import read_trace

QENG = 'AT+QENG="servingcell"'
PACKET = log_frame(0xB173, lte_pdsch([block(5000, 17, 40)]))


def mmcli_json(rate):
    return json.dumps({"modem": {"signal": {"lte": {"rsrp": "-90"}, "refresh": {"rate": rate}}}})


@pytest.mark.parametrize(
    ("echo", "unsolicited", "split"), list(itertools.product([0, 1], repeat=3))
)
def test_at_reads_through_echo_unsolicited_lines_and_split_replies(plug, echo, unsolicited, split):
    modem = plug(AtModem)
    modem.echo, modem.unsolicited, modem.split = echo, unsolicited, split
    (sample,) = AtSource(str(modem.path)).poll(0)
    assert (sample.rat, sample.rsrp_dbm, sample.sinr_db, sample.cqi) == ("LTE", -97, 8, 9)


@pytest.mark.slow
def test_at_stops_asking_what_is_refused_ignored_or_garbled_and_tries_again_later(plug):
    garbage = random.Random(0).randbytes(300)
    modem = plug(AtModem, {"AT+CESQ": None, "AT+CSQ": garbage, "AT+CPSI?": b"+CME ERROR: 4\r\n"})
    at = AtSource(str(modem.path), reply_timeout_s=0.3)
    assert at.poll(0)[0].rsrp_dbm == -97
    modem.received.clear()
    at.poll(1)
    assert modem.received == [QENG]
    at.poll(301)
    assert "AT+CESQ" in modem.received


@pytest.mark.parametrize(("spec", "mcs"), [("at", None), ("at-csi", 19)])
def test_csi_queries_are_opt_in_and_only_for_the_technology_in_use(plug, spec, mcs):
    modem = plug(AtModem, {QENG: NR_CELL, 'AT+QNWCFG="nr5g_csi"': '+QNWCFG: "nr5g_csi",19,2,12,3'})
    assert open_source(f"{spec}:{modem.path}", 0).poll(0)[0].mcs == mcs
    assert not [query for query in modem.received if "lte_csi" in query]
    assert any("QNWCFG" in query for query in modem.received) == (spec == "at-csi")


@pytest.mark.parametrize("before", ["0,0", "0,1", "1,1"])
def test_csi_gathering_is_turned_on_while_it_is_needed(plug, before):
    ask, csi = 'AT+QNWCFG="csi_ctrl"', 'AT+QNWCFG="nr5g_csi"'
    replies = {ask: f'+QNWCFG: "csi_ctrl",{before}', f"{ask},1,1": "", f"{ask},{before}": ""}
    modem = plug(AtModem, {QENG: NR_CELL, csi: '+QNWCFG: "nr5g_csi",0,0,0,0', **replies})
    at = open_source(f"at-csi:{modem.path}", 0)
    assert at.poll(0)[0].mcs is None
    at.close()
    settings = [query for query in modem.received if query.startswith(f"{ask},")]
    assert settings == ([] if before == "1,1" else [f"{ask},1,1", f"{ask},{before}"])


@pytest.mark.parametrize(
    "refused", [("tcgetattr", "tcsetattr", "tcflush"), ("tcsetattr",), ("tcflush",)]
)
def test_ports_that_are_no_terminals_open(plug, monkeypatch, refused):
    """A PCIe modem's ports refuse some or all of a terminal's requests."""

    def refuse(*_):
        raise termios.error(errno.ENOTTY, "Inappropriate ioctl for device")

    at, diag = plug(AtModem), plug(DiagModem, PACKET)
    for request in refused:
        monkeypatch.setattr(termios, request, refuse)
    holder = AtSource(str(at.path))
    assert holder.poll(0)[0].rsrp_dbm == -97
    assert DiagSource(str(diag.path)).poll(0)[0].mcs == 17
    with pytest.raises(OSError, match="has locked it"):
        AtSource(str(at.path)).poll(0)


def test_a_plain_character_device_is_spoken_to_and_a_file_is_not(tmp_path):
    with pytest.raises(OSError, match="no answer to AT"):
        AtSource("/dev/zero").poll(0)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(OSError, match="not a device"):
        AtSource(str(tmp_path / "notes")).poll(0)
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.slow
def test_a_modem_that_falls_silent_or_is_unplugged_is_found_again(plug, monkeypatch, caplog):
    monkeypatch.setattr(source, "_FIRST_BACKOFF_S", 0.02)
    modem, samples = plug(AtModem), []
    at = AtSource(str(modem.path), reply_timeout_s=0.3)
    at.interval_s = 0.02
    reader = source.SourceReader(at, samples.extend, time.monotonic)
    wait_for(lambda: samples)
    modem.mute = True
    wait_for(lambda: "no answer to AT" in (reader.problem or ""))
    modem.unplug()
    wait_for(lambda: "no such port" in (reader.problem or ""))
    modem.mute, modem.replies[QENG] = False, NR_CELL
    modem.plug_in()
    wait_for(lambda: samples[-1].rat == "NR" and reader.problem is None)
    reader.close()
    assert CELL_ID not in caplog.text


def test_back_off_doubles_up_to_its_limit(monkeypatch):
    class Broken:
        name, interval_s = "broken", 0

        def poll(self, now_s):
            raise OSError("gone")

    class Clockwork(source.threading.Event):
        def wait(self, timeout=None):
            if timeout is None:
                return super().wait()
            waits_s.append(timeout)
            return len(waits_s) == 7 and self.set()

    waits_s = []
    monkeypatch.setattr(source.threading, "Event", Clockwork)
    source.SourceReader(Broken(), list, time.monotonic)
    wait_for(lambda: len(waits_s) == 7)
    assert waits_s == [1, 2, 4, 8, 16, 30, 30]


@pytest.mark.slow
def test_decisions_go_on_while_a_modem_is_stuck_and_its_old_values_expire(plug, tmp_path):
    modem = plug(AtModem)
    with Rig(tmp_path / "state", sources=[f"at:{modem.path}"]) as rig:
        playback = rig.open()
        wait_for(lambda: rig.client.status().link.get("rsrp_dbm") == -97)
        modem.mute, asked = True, len(modem.received)
        wait_for(lambda: len(modem.received) > asked)
        rig.now_s += 10
        assert playback.decide(download(), buffer_s=4).link_data == messages.LINK_DATA_STALE
        assert not rig.client.status().link
        wait_for(lambda: "no answer" in rig.client.status().sources[0].problem)


def test_values_of_a_technology_or_radio_no_longer_in_use_do_not_linger():
    link = RecentSamples()
    link.add([LinkSample(0, 0, "at", "cellular", "LTE", rsrp_dbm=-97, cqi=9)])
    link.add([LinkSample(0.5, 0, "at", "cellular", "NR", rsrp_dbm=-80)])
    assert (link.fresh_values(1), link.during(0, 1).pairs()) == (
        {"rsrp_dbm": -80},
        {"rsrp_dbm": [(0.5, -80)]},
    )
    link.add([LinkSample(1, 0.1, "counter", "wifi", receive_rate_mbps=3)])
    link.add([LinkSample(1.5, 0, "at", "cellular", "NR", rsrp_dbm=-81)])
    assert (link.network, link.fresh_values(2)) == ("wifi", {"receive_rate_mbps": 3})


@pytest.mark.slow
def test_a_recording_holds_only_the_radio_that_carries_the_traffic():
    def steady(network, **values):
        def poll(now_s):
            return [LinkSample(now_s, 0.1, network, network, **values)]

        return SimpleNamespace(name=network, interval_s=0.1, poll=poll)

    radios = [steady("wifi", mcs=2), steady("cellular", mcs=24)]
    (row,) = follow([*radios, steady(network_of("usb0"), receive_rate_mbps=5)], seconds=1)
    assert row.values == pytest.approx({"mcs": 24, "receive_rate_mbps": 5})


def test_diag_sets_the_mask_reads_grants_survives_a_replug_and_turns_logging_off(plug):
    modem = plug(DiagModem, b"\x01junk\x7e" + PACKET)
    diag = DiagSource(str(modem.path))
    sample = diag.poll(0)[0]
    assert sample.mcs == 17
    assert sample.mac_rate_mbps / sample.prb == pytest.approx(5000 * 8 / 1000 / 40)
    modem.unplug()
    with pytest.raises(OSError, match=str(modem.path)):
        diag.poll(1)
    modem.logging = False
    modem.plug_in()
    assert diag.poll(2)[0].mcs == 17
    diag.close()
    wait_for(lambda: modem.received[-1] == LOGGING_OFF)


@pytest.mark.slow
def test_diag_tells_a_refusal_and_a_wrong_port_from_an_idle_modem(plug):
    with pytest.raises(OSError, match="refused the log mask"):
        DiagSource(str(plug(DiagModem, status=1).path)).poll(0)
    idle, wrong = (DiagSource(str(plug(kind).path), 0.4) for kind in (DiagModem, AtModem))
    assert [idle.poll(0) for _ in range(3)] == [[]] * 3
    with pytest.raises(OSError, match="not its DIAG port"):
        [wrong.poll(0) for _ in range(3)]


def test_a_capture_plays_at_its_own_pace(tmp_path):
    (tmp_path / "a.qmdl").write_bytes(PACKET + log_frame(0xB173, lte_pdsch([block(9, 3)]), 2.5))
    capture = open_source(f"diag:{tmp_path}/a.qmdl", 100)
    assert [[s.mcs for s in capture.poll(t)] for t in (100.9, 101, 102.9, 103)] == [
        [],
        [17],
        [],
        [3],
    ]


def test_srsue_is_followed_through_half_lines_and_a_restart(tmp_path):
    header, path = "time;cc;earfcn;dl_mcs;dl_snr;dl_brate\n", tmp_path / "metrics.csv"
    path.write_text(header + "1000;0;300;9;9;9000000\n")
    follower = open_source(f"srsue:{path}", 0)

    def after(text, now_s, mode="a"):
        with path.open(mode) as file:
            file.write(text)
        return [(s.time_s, s.period_s, s.mac_rate_mbps, s.mcs) for s in follower.poll(now_s)]

    assert after("", 0) == after("2000;0;300;5;9;1000000\n2000;1;640000;20;9;40", 1) == []
    assert after("00000\n", 1.2) + after("", 1.4) == [(1.2, 1, 5, 20)]
    rows = "".join(f"{ms};0;3;7;9;2e6\n" for ms in (500, 1000, 1500))
    assert after(header + rows, 9, "w") + after("", 9.2) == [(8.5, 0.5, 2, 7), (9, 0.5, 2, 7)]


@pytest.mark.parametrize(
    ("spec", "tool", "output", "arguments"),
    [
        ("mmcli", "mmcli", mmcli_json("1"), "-m any --signal-get -J"),
        (
            "qmicli",
            "qmicli",
            "LTE:\n\tRSRP: '-90 dBm'",
            "-d /dev/cdc-wdm0 -p --nas-get-signal-info",
        ),
        ("iw:wlan7", "iw", "signal: -90 dBm", "dev wlan7 link"),
        ("android:dumpsys", "dumpsys", "CellSignalStrengthLte: rsrp=-90", "telephony.registry"),
    ],
)
def test_tools_are_run_in_the_c_locale_and_parsed(tools, spec, tool, output, arguments):
    given = tools(tool, output)
    assert list(open_source(spec, 0).poll(0)[0].known_values().values()) == [-90]
    assert given.read_text() == f"C {arguments}\n"


def test_auto_takes_what_works_and_opens_no_serial_port(tools, monkeypatch):
    monkeypatch.setattr("serial.Serial", None)
    tools("iw", "", status=1)
    for rate, names in (("0", ["counter"]), ("1", ["counter", "mmcli"])):
        tools("mmcli", mmcli_json(rate))
        assert [found.name for found in open_sources(["auto"], 0)] == names


@pytest.mark.parametrize(
    "spec", ["at", "at:/dev/x@fast", "diag:gone.qmdl", "mmcli:--help", "android:x"]
)
def test_a_bad_spec_is_refused_at_once(spec):
    with pytest.raises(InputError):
        open_source(spec, 0)


def test_another_package_adds_a_source_through_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "acme-1.dist-info").mkdir()
    (tmp_path / "acme-1.dist-info/METADATA").write_text("Name: acme\nVersion: 1\n")
    (tmp_path / "acme-1.dist-info/entry_points.txt").write_text(
        "[linkwise.sources]\nacme=acme:Acme"
    )
    (tmp_path / "acme.py").write_text(
        "from modem_bridge.sample import LinkSample\n"
        "class Acme:\n"
        "    name, interval_s = 'acme', 1\n"
        "    def __init__(self, argument): self.cqi = int(argument)\n"
        "    def poll(self, now_s): return [LinkSample(now_s, cqi=self.cqi, rsrp_dbm=32767)]\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert survey.try_source("acme:7") == survey.Finding("acme:7", ["cqi"])
    assert "failed to open" in survey.try_source("acme:x").remedy


@pytest.mark.slow
def test_doctor_lists_fields_and_remedies(plug, tools):
    tools("mmcli", mmcli_json("0"))
    tools("iw", f"command failed: No such device {CELL_ID}", status=1)
    spec = f"at:{plug(AtModem).path}"
    report = linkwise_json("doctor", "--source", spec, "--source", "iw:wlan7")
    found = {entry["source"]: entry for entry in report["sources"]}
    assert "sinr_db" in found[spec]["fields"]
    assert "--signal-setup=1" in found["mmcli"]["remedy"]
    assert found["iw:wlan7"]["remedy"] == "no such device; check its name"


def test_doctor_names_what_keeps_a_port_closed(tmp_path, monkeypatch):
    port = tmp_path / "ttyUSB2"
    port.touch()
    manager = type("Process", (), {"info": {"name": "ModemManager"}})
    monkeypatch.setattr(survey.psutil, "process_iter", lambda _: [manager])
    assert "ModemManager is running" in survey.port_finding(str(port)).remedy
    monkeypatch.setattr(survey.os, "access", lambda *_: False)
    assert f"join the group {port.group()}" in survey.port_finding(str(port)).remedy


@pytest.mark.slow
def test_two_sources_are_recorded_together_as_a_trace_without_identifiers(plug, tmp_path):
    at, diag, out = plug(AtModem), plug(DiagModem, PACKET), tmp_path / "drive.csv"
    sources = "--source", f"at:{at.path}", "--source", f"diag:{diag.path}"
    done = linkwise("modem", "record", "--out", out, "--seconds", 4, *sources)
    assert "was loaded for" in done.stdout
    trace = read_trace(out)
    assert (trace.format, trace.link["mcs"][-1]) == ("linkwise", 17)
    assert {row["partial"] for row in csv.DictReader(out.read_text().splitlines())} == {"0"}
    assert -97 in trace.link["rsrp_dbm"]
    assert CELL_ID not in out.read_text() + done.stdout + done.stderr
    assert wait_for(lambda: diag.received[-1] == LOGGING_OFF)
    assert linkwise_json("eval", out, "--policy", "bb")["policies"]["bb"]["traces"] == 1
    assert "exists" in linkwise("modem", "record", "--out", out, status=2).stderr


@pytest.mark.slow
def test_watch_shows_values_until_it_is_stopped_and_then_turns_logging_off(plug):
    modem = plug(DiagModem, PACKET)
    command = [LINKWISE, "modem", "watch", "--source", f"diag:{modem.path}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert any("mcs 17" in process.stdout.readline() for _ in range(10))
        process.terminate()
        assert process.wait(30) == 0
    assert wait_for(lambda: modem.received[-1] == LOGGING_OFF)


@pytest.mark.slow
def test_modem_parse_prints_readings(tmp_path):
    (tmp_path / "reply").write_bytes(b"\0\xff+CSQ: 20,99\r\n")
    assert linkwise_json("modem", "parse", "at", tmp_path / "reply") == {
        "readings": [{"rssi_dbm": -73}]
    }


@pytest.mark.slow
def test_the_push_example_feeds_the_daemon(rig):
    command = [sys.executable, ROOT / "examples/push_link_samples.py", rig.daemon.address]
    subprocess.run(command, input='{"mcs": 17}\n', text=True, check=True)
    assert rig.client.status().link == {"mcs": 17}
