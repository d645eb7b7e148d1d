"""Signal levels in the spellings of many devices, on replies written for these tests."""

import json

import pytest

from modem_bridge.errors import InputError
from modem_bridge.parsers import android, at
from modem_bridge.parsers.files import parse_file
from modem_bridge.sources.specs import open_source

FIELDS = ("rat", "rssi_dbm", "rsrp_dbm", "rsrq_db", "sinr_db")


def levels(readings):
    return [tuple(getattr(reading, name) for name in FIELDS) for reading in readings]


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ('+QCSQ: "LTE",-62,-91,160,-10', [("LTE", -62, -91, -10, 12)]),
        ('+QCSQ:"LTE", 77, -116, 35, -17', [("LTE", -77, -116, -17, -13)]),
        ('+QCSQ: "LTE",-62,-91,14,-10', [("LTE", -62, -91, -10, None)]),
        ('+QCSQ: "LTE",-80,-111,-4,-16', [("LTE", -80, -111, -16, -4)]),
        ('+QCSQ: "CAT-M1",-90,-120,255,-18', [("LTE", -90, -120, -18, None)]),
        ('+QCSQ: "NR5G",-78,17,-11', [("NR", None, -78, -11, 17)]),
        ('+QCSQ: "NR5G",-32768,-32768,-32768', []),
        (
            '+QCSQ: "NR5G-NSA",-60,-90,150,-9,-85,20,-12',
            [("LTE", -60, -90, -9, 10), ("NR", None, -85, -12, 20)],
        ),
        ('+QCSQ: "LTE",-62,-91,160,-10\n+QCSQ: "WCDMA",70,-80,-9', [("WCDMA", -70, *[None] * 3)]),
        ('+QCSQ: "NOSERVICE"', []),
        ('^HCSQ: "LTE",50,45,151,20', [("LTE", -71, -96, -10, 10)]),
        ('^HCSQ:0,0,"LTE",50,45,255,255', [("LTE", -71, -96, None, None)]),
        ('^HCSQ:"LTE",1,1,1,1\n^HCSQ:"LTE",50,45,151,20', [("LTE", -71, -96, -10, 10)]),
        ('^HCSQ: "NR",61,201,30', [("NR", None, -80, None, 20)]),
        ('^HCSQ: "WCDMA",31,30,58', [("WCDMA", -90, None, None, None)]),
        ('^HCSQ: "NOSERVICE"', []),
        ("+CPSI: NR5G,57,630000,-11,-92,153", [("NR", None, -92, -11, 15.3)]),
        ("+CPSI: NR5G_NSA,57,630000,-12,-86,8.5", [("NR", None, -86, -12, 8.5)]),
        ("+CPSI: NR5G,57,630000,-120,-860,9", [("NR", None, -86, -12, None)]),
        ("+CPSI: NR5G,57,630000,-32768,-32768,-32768", []),
        ('+QNWCFG: "lte_csi",0,0,0,0', []),
        ('+QNWCFG: "nr5g_csi_ext",1,0,0,0,0,0,0,0', []),
    ],
)
def test_an_at_reply_gives_its_levels(reply, expected):
    assert levels(at.parse(reply)) == expected


def test_mcs_0_counts_beside_a_cqi():
    assert at.parse('+QNWCFG: "lte_csi",0,1,3,0')[0].known_values() == {"mcs": 0, "cqi": 3}


@pytest.mark.parametrize(
    ("title", "channel", "width", "width_mhz"),
    [
        ("NR service cell:", "9C400", 100, 100),
        ("LTE-NR EN-DC service cell:", "99240", 40, 40),
        ("", "99240", 100, 100),
        ("", "640000", 100, 20),
        ("", "640000", 500, 100),
        ("NR service cell:", "640000", 500, 100),
        ("NR service cell:", "9C400", 255, None),
    ],
)
def test_fibocoms_nr_width_is_read_on_each_familys_scale(title, channel, width, width_mhz):
    reply = f"+GTCCINFO:\n{title}\n1,9,1,1,9,77,{channel},5,5078,{width},90,60,60,64"
    assert at.parse(reply)[0].bandwidth_mhz == width_mhz


def termux(*cells):
    return json.dumps([{"registered": True, **cell} for cell in cells])


@pytest.mark.parametrize(("rsrp", "rsrq"), [(97, 12), (-97, 12), (97, -12), ("97", "12")])
def test_levels_without_their_sign_are_negative(rsrp, rsrq):
    expected = [("NR", None, -97, -12, 9)]
    cell = {"type": "nr", "ss_rsrp": rsrp, "ss_rsrq": rsrq, "ss_sinr": 9}
    assert levels(android.parse(termux(cell))) == expected
    line = f"CellSignalStrengthNr:{{ ssRsrp = {rsrp} ssRsrq = {rsrq} ssSinr = 9 }}"
    assert levels(android.parse(line)) == expected


LTE = {"type": "lte", "rsrp": -90, "ci": 501, "mcc": 1, "mnc": 1}
NR = {"type": "nr", "ss_rsrp": -80}


@pytest.mark.parametrize(
    ("other", "rsrps_dbm"),
    [
        ({"type": "lte", "rsrp": -118}, []),
        ({**LTE, "ci": 502}, []),
        ({"type": "wcdma"}, []),
        ({**NR, "mcc": "001", "mnc": "02"}, []),
        ({**NR, "nci": 77001}, []),
        ({**NR, "mcc": "001", "mnc": "01", "nci": 2**63 - 1}, [-90, -80]),
        ({**NR, "mcc": None}, [-90, -80]),
        (LTE, [-90]),
        ({**LTE, "ci": 502, "registered": False}, [-90]),
    ],
)
def test_termux_gives_nothing_where_two_cells_may_be_of_two_sims(other, rsrps_dbm):
    assert [cell.rsrp_dbm for cell in android.parse(termux(LTE, other))] == rsrps_dbm


def dump(states=(0, 0), tail="", second="CellSignalStrengthLte: rsrp=-82"):
    signals = "CellSignalStrengthLte: rsrp=-118", second
    slots = (
        f"  Phone Id={slot}\n    mServiceState={{mCellBandwidths=[{slot + 1}0000]}}\n"
        f"    mSignalStrength=SignalStrength:{{mLte={signal}}}\n    mDataConnectionState={state}\n"
        for slot, (signal, state) in enumerate(zip(signals, states, strict=True))
    )
    return "last known state:\n" + "".join(slots) + tail


FIRST, SECOND = [(-118, 10)], [(-82, 20)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (dump((0, 2)), SECOND),
        (dump((2, -1)), FIRST),
        (dump((2, 2)), []),
        (dump(), []),
        (dump((2, 2), "mActiveDataSubId=7\nmDefaultPhoneId=1\nmDefaultSubId=7\n"), SECOND),
        (dump((2, 2), "mActiveDataSubId=7\nmDefaultPhoneId=0\nmDefaultSubId=3\n"), []),
        (dump((2, 2), "mActiveDataSubId=7\nlocal logs:\n notify: subId=7 phoneId=1\n"), SECOND),
        (dump((0, 2), second="Invalid,mWcdma=CellSignalStrengthWcdma: rscp=-90"), []),
        (dump(second="Invalid,mWcdma=CellSignalStrengthWcdma: rscp=-90"), []),
        (dump(second="CellSignalStrengthLte: rsrp=2147483647"), FIRST),
    ],
)
def test_dumpsys_gives_the_sim_that_carries_data_or_nothing(text, expected):
    assert [(cell.rsrp_dbm, cell.bandwidth_mhz) for cell in android.parse(text)] == expected


def test_the_source_says_why_two_sims_give_nothing(tools):
    tools("dumpsys", dump())
    source = open_source("android:dumpsys", 0)
    assert source.poll(0) == []
    assert "two SIMs" in source.problem


def test_a_saved_reply_may_be_fenced_and_one_that_gives_nothing_says_why(tmp_path, caplog):
    def parse(text):
        (tmp_path / "reply").write_text(text)
        return parse_file("android", tmp_path / "reply")

    assert parse(f"```json\n{termux(LTE)}\n```\n")[0].rsrp_dbm == -90
    assert parse(dump()) == [] and "two SIMs" in caplog.text
    with pytest.raises(InputError, match=r"damaged JSON .*line 1"):
        parse(termux(LTE)[:-3])
