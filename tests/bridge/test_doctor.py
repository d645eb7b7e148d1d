import base64
import grp
import json
import os
import re
import struct
from types import SimpleNamespace

import pytest
from fake_modems import CELL_ID, IMSI, LTE_CELL, AtModem, DiagModem, log_frame, lte_mac, nr_slots
from support import linkwise, linkwise_json, serving, wait_for
from test_levels import LTE, NR, dump, termux
from test_parsers import CASES

from agent.cli.doctor import doctor
from modem_bridge.doctor.advice import advise
from modem_bridge.doctor.ports import Modem, Port, find_modems
from modem_bridge.errors import InputError
from modem_bridge.parsers import diag
from modem_bridge.parsers.diag_frames import Deframer
from modem_bridge.parsers.diag_logs import LTE_MAC, NR_PDSCH, LogPacket, log_packet
from modem_bridge.parsers.files import TEXT_PARSERS, parse_file
from modem_bridge.parsers.redact import redact, redact_packets


@pytest.fixture
def access(monkeypatch):
    return lambda allowed: monkeypatch.setattr(os, "access", lambda *_: allowed)


def roles():
    return {port.path: port.role for modem in find_modems() for port in modem.ports}


@pytest.mark.parametrize(
    ("usb_id", "driver", "interfaces", "expected"),
    [
        (
            "2c7c:0801",
            "option1",
            {0: "ff/ff/ff", 1: "ff/00/40", 2: "ff/00/00"},
            ["diag", "other", "at"],
        ),
        (
            "1199:9079",
            "qcserial",
            {0: "ff/ff/ff", 2: "ff/00/00", 3: "ff/00/00"},
            ["diag", "other", "at"],
        ),
        ("1199:90d3", "option1", {3: "ff/ff/40", 4: "ff/ff/30"}, ["at", "diag"]),
        ("2c7c:0900", "option1", {2: "ff/00/00"}, ["other"]),
        ("0403:6001", "ftdi_sio", {0: "ff/ff/30"}, ["other"]),
    ],
)
def test_usb_ports_are_told_by_their_ids(sysfs, usb_id, driver, interfaces, expected):
    sysfs.usb(usb_id)
    for place, (number, usb_class) in enumerate(interfaces.items(), 4):
        sysfs.tty(f"ttyUSB{place}", number, usb_class, driver)
    assert roles() == {f"/dev/ttyUSB{place}": role for place, role in enumerate(expected, 4)}


@pytest.fixture
def quectel(sysfs):
    sysfs.usb("2c7c:0125")
    for number in range(4):
        sysfs.tty(f"ttyUSB{number}", number)


def test_doctor_prints_the_one_line_that_gives_grants(quectel, access, capsys):
    access(True)
    doctor()
    line = "linkwise serve --source auto --source diag:/dev/ttyUSB0"
    assert capsys.readouterr().out.count(line) == 1
    free = advise(find_modems(), modem_manager=False)
    assert (free.command, free.steps) == (f"{line} --source at:/dev/ttyUSB2", [])


def test_modem_manager_keeps_its_at_port_and_is_told_to_leave_diag(quectel, access):
    access(True)
    advice = advise(find_modems(), modem_manager=True)
    assert advice.command.endswith("--source diag:/dev/ttyUSB0 --source mmcli")
    rule = (
        'SUBSYSTEM=="tty", ATTRS{idVendor}=="2c7c", ATTRS{idProduct}=="0125", '
        'ENV{ID_USB_INTERFACE_NUM}=="00", ENV{ID_MM_PORT_IGNORE}="1"'
    )
    assert f"'{rule}'" in advice.steps[0]
    assert not [step for step in advice.steps if "usermod" in step]


def test_a_rule_that_is_in_place_is_not_asked_for_again(tmp_path, monkeypatch):
    monkeypatch.setattr("modem_bridge.doctor.advice._UDEV_DATA", tmp_path)
    modems = [Modem("USB", "2c7c:0125", "Quectel", [Port("/dev/null", "diag", "")])]
    assert advise(modems, modem_manager=True).steps
    (tmp_path / "c1:3").write_text("E:ID_MM_PORT_IGNORE=1\n")
    assert advise(modems, modem_manager=True).steps == []


def test_a_port_of_a_group_needs_that_group_and_no_rule(quectel, access, monkeypatch):
    access(False)
    modems, status = find_modems(), SimpleNamespace(st_gid=20, st_mode=0o20660)
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.stat", lambda *_, **__: status)
        patch.setattr(grp, "getgrgid", lambda _: SimpleNamespace(gr_name="uucp"))
        steps = advise(modems, modem_manager=False).steps
    assert steps == ['sudo usermod -aG uucp "$USER"']


def test_a_pcie_modems_ports_need_a_rule_and_a_group(sysfs, access):
    access(False)
    sysfs.device("pci0/01:00.0", None, "bus/pci/devices", vendor="0x1eac", device="0x1004")
    for name in ("wwan0", "wwan0/wwan0qcdm0", "wwan0/wwan0at0", "wwan0/wwan0mbim0"):
        sysfs.device(f"pci0/01:00.0/mhi0/wwan/{name}", None, "class/wwan")
    (modem,) = find_modems()
    assert (modem.bus, modem.id, modem.maker) == ("PCI", "1eac:1004", "Quectel")
    advice = advise([modem], modem_manager=False)
    assert advice.command.endswith("diag:/dev/wwan0qcdm0 --source at:/dev/wwan0at0")
    assert re.search(r'KERNEL=="wwan0qcdm0", GROUP="\w+", MODE="0660"', advice.steps[0])
    assert "usermod" in advice.steps[-1]


def test_a_modem_without_ports_is_still_found(sysfs):
    sysfs.usb("2c7c:0800")
    advice = advise(find_modems(), modem_manager=False)
    assert advice.command is None and "modprobe option" in advice.notes[0]


ANDROID = """
import sys
def deny(event, arguments):
    path = str(arguments[0]) if event in ("open", "os.listdir", "os.scandir") else ""
    if path in ("/dev", "/proc/stat") or path.startswith(("/proc/net", "/sys/class", "/sys/bus")):
        raise PermissionError(13, "Permission denied", path)
    if event == "socket.__new__" and arguments[1] == 16:
        raise PermissionError(13, "Permission denied")
sys.addaudithook(deny)
"""


@pytest.mark.slow
def test_under_androids_denials_doctor_says_so_and_the_daemon_serves(tmp_path, tools, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(ANDROID)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    tools("termux-telephony-cellinfo", termux(LTE))
    found = {entry["source"]: entry for entry in linkwise_json("doctor")["sources"]}
    assert "Android 10" in found["counter"]["remedy"]
    assert found["android:termux"]["fields"] == ["rsrp_dbm"]
    sources = "--source", "auto", "--source", "counter:wlan0"
    with serving(tmp_path / "state", *sources) as (_, client):
        wait_for(lambda: client.status().link.get("rsrp_dbm") == -90)
        assert "Android 10" in wait_for(lambda: client.status().sources[0].problem)
        playback = client.open({"low": 500, "high": 900}, segment_s=4, buffer_target_s=30)
        assert playback.decide().rung_id


ANDROID_REPLIES = [
    termux(LTE, NR),
    termux(LTE, {**LTE, "ci": 502}),
    dump((0, 2)),
    dump((2, 2), "mActiveDataSubId=7\nlocal logs:\n notify: subId=7 phoneId=1\n"),
]


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        # Left out: replies that no live source asks for.
        *((k, t) for k, t, _ in CASES if k not in ("srsue", "mmcli") and "RFSTS" not in t),
        *(("android", text) for text in ANDROID_REPLIES),
    ],
)
def test_a_redacted_reply_reads_the_same(kind, text):
    assert TEXT_PARSERS[kind](redact(kind, text)) == TEXT_PARSERS[kind](text)


@pytest.mark.parametrize(
    ("kind", "text", "secrets"),
    [
        ("at", LTE_CELL, [CELL_ID, "001", ",55,", "1300"]),
        ("at", '+QENG: "servingcell","NEW",262,02,1A2B3C,-90', ["262", "02", "1A2B3C"]),
        ("at", f'+CLIP: "+15550100"\n+CMT: "x"\nSee you\n#RFSTS: {IMSI}', ["555", "See", IMSI]),
        ("at", "PCC RxM RSRP: -95\tCell ID: 01A2B3C4 (27440068)", ["1A2B3C4", "27440068"]),
        ("iw", "Connected to 02:11:22:33:44:55\n\tSSID: signal: Ann\n\tsignal: -50", ["44", "Ann"]),
        ("android", termux({**LTE, "ci": 7654321, "tac": 4321, "name": "Ann"}), ["4321", "Ann"]),
        (
            "android",
            dump(tail="mCallIncomingNumber=5550100\nmCellIdentity={mCi=7654}"),
            ["555", "7654"],
        ),
        ("mmcli", '{"modem": {"signal": {}, "3gpp": {"imei": "490154"}}}', ["490154"]),
    ],
)
def test_identifiers_are_removed_from_known_and_unknown_forms(kind, text, secrets):
    assert [secret for secret in secrets if secret in redact(kind, text)] == []


CELL = 0x26ABCDEF


def test_a_redacted_capture_keeps_its_grants_and_no_cell_header_or_time():
    two_cells = nr_slots([(900, 9, 9, CELL), (900, 9, 9, CELL + 1)])
    unknown = nr_slots([(900, 9, 9, CELL)], version=(3, 99))
    logs = (NR_PDSCH, two_cells), (LTE_MAC, lte_mac(700)), (NR_PDSCH, unknown)
    capture = redact_packets(LogPacket(code, 1e9, body) for code, body in logs)
    assert diag.parse(capture) == diag.parse(b"".join(log_frame(*log) for log in logs))
    assert struct.pack("<I", CELL)[1:] not in capture and b"\x21\x1f" not in capture
    assert {log_packet(payload).time_s for payload in Deframer().feed(capture)} == {0}


@pytest.mark.slow
def test_a_report_holds_no_identifier_and_is_read_back(plug, tmp_path):
    at = plug(AtModem)
    at.unsolicited = True
    grants = plug(DiagModem, log_frame(NR_PDSCH, nr_slots([(900, 17, 9, CELL)])))
    specs = f"at:{at.path}", f"diag:{grants.path}", f"srsue:{tmp_path}/ann.csv", "counter:enx02aabb"
    path = tmp_path / "report.json"
    linkwise("doctor", "--report", path, *(word for spec in specs for word in ("--source", spec)))
    text = path.read_text()
    assert not re.search(f"{CELL_ID}|{tmp_path.name}|ann.csv|02aabb", text)
    (capture,) = (s["reply"] for s in json.loads(text)["sources"] if s["kind"] == "diag")
    assert struct.pack("<I", CELL) not in base64.b64decode(capture)
    readings = linkwise_json("modem", "parse", "report", path)["readings"]
    assert {-97, 17} <= {reading.get("rsrp_dbm") or reading.get("mcs") for reading in readings}
    assert [reading.rsrp_dbm for reading in parse_file("at", path)] == [-97]
    assert {reading.mcs for reading in parse_file("diag", path)} == {17}


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"linkwise_report": 2}', "newer release"), ('{"linkwise_report": 1, "sour', "not a whole")],
)
def test_a_newer_or_cut_report_is_refused(tmp_path, text, message):
    (tmp_path / "report").write_text(text)
    with pytest.raises(InputError, match=message):
        parse_file("report", tmp_path / "report")


def test_a_report_is_never_written_over_another_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        doctor(report=tmp_path / "notes")
