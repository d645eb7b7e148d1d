"""The parsers, on replies written for these tests."""

import json

import pytest
from fake_modems import IMSI, LTE_CELL, NR_CELL
from hypothesis import given
from hypothesis import strategies as st

from modem_bridge.parsers import mmcli
from modem_bridge.parsers.files import TEXT_PARSERS, parse_file

NSA = '+QENG: "servingcell","CONNECT"\n+QENG: "LTE","FDD",1,1,A,5,300,1,3,3,9,-90,-8,-60,12,0,5,-\n'
LTE_ONLY = '+QENG: "servingcell","NOCONN","LTE","FDD",1,1,A,5,300,1,2,2,9,-90,-8,-60,17,12\n'
CPSI = "+CPSI: LTE,Online,001-01,0x9,77,5,EUTRAN-BAND1,300,5,5,-95,-1013,-702,"
ANDROID = "mSignalStrength=SignalStrength:{mLte=CellSignalStrengthLte: rssi=-71 rsrp=-99 rsrq=-9 "
SRSUE = "time;cc;earfcn;pci;rsrp;dl_mcs;dl_snr;dl_brate\n"

CASES = [
    ("at", "+CSQ: 20, 99", [(None, {"rssi_dbm": -73})]),
    ("at", "+CSQ: 99,99\r\n+CEREG: 1\r\nOK", []),
    ("at", "+CESQ:99,99,255,255,20,40", [("LTE", {"rsrp_dbm": -101, "rsrq_db": -10})]),
    (
        "at",
        "+CESQ: 99,99,255,255,255,255,63,60,61",
        [("NR", {"rsrp_dbm": -97, "rsrq_db": -12, "sinr_db": 7})],
    ),
    (
        "at",
        LTE_CELL + "\r\n+CESQ: 99,99,255,255,1,1,63,60,61",  # +CESQ's NR leg is not believed
        [
            (
                "LTE",
                {
                    "cqi": 9,
                    "rsrp_dbm": -97,
                    "rsrq_db": -11,
                    "sinr_db": 8,
                    "rssi_dbm": -66,
                    "bandwidth_mhz": 20,
                },
            )
        ],
    ),
    (
        "at",
        NR_CELL,
        [("NR", {"rsrp_dbm": -83, "rsrq_db": -10, "sinr_db": 21, "bandwidth_mhz": 100})],
    ),
    (
        "at",
        NSA + '+QENG:"NR5G-NSA",1,1,7,-80,155,-12',
        [
            (
                "LTE",
                {
                    "rsrp_dbm": -90,
                    "rsrq_db": -8,
                    "sinr_db": 4,
                    "rssi_dbm": -60,
                    "bandwidth_mhz": 10,
                },
            ),
            ("NR", {"rsrp_dbm": -80, "rsrq_db": -12, "sinr_db": 15.5}),
        ],
    ),
    ("at", '+QENG: "NR5G-NSA",1,1,65535,-32768,-32768,-32768\n+QENG: "servingcell","SEARCH"', []),
    (
        "at",
        LTE_ONLY,
        [("LTE", {"rsrp_dbm": -90, "rsrq_db": -8, "rssi_dbm": -60, "bandwidth_mhz": 5})],
    ),
    (
        "at",
        LTE_ONLY + '+QCAINFO: "PCC",300,25,"LTE BAND 1",1,5,-91,-9,-61,13'
        '+QCAINFO: "SCC",1300,75,"LTE BAND 3",1,6,-100,-13,-70,0',
        [
            (
                "LTE",
                {
                    "rsrp_dbm": -90,
                    "rsrq_db": -8,
                    "sinr_db": 13,
                    "rssi_dbm": -60,
                    "bandwidth_mhz": 5,
                },
            ),
            ("LTE", {"rsrp_dbm": -100, "rsrq_db": -13, "rssi_dbm": -70, "bandwidth_mhz": 15}),
        ],
    ),
    ("at", '+QNWCFG: "nr5g_csi",30,2,11,4', [("NR", {"cqi": 11})]),
    (
        "at",
        '+QNWCFG: "lte_csi_ext",1,17,1,12,0,3,44,2',
        [("LTE", {"prb": 44, "mcs": 17, "cqi": 12})],
    ),
    ("at", '+QNWCFG: "lte_csi_ext",0,17,1,12,0,3,44,2', []),
    (
        "at",
        CPSI + "15",
        [("LTE", {"rsrp_dbm": -101.3, "rsrq_db": -9.5, "rssi_dbm": -70.2, "bandwidth_mhz": 20})],
    ),
    ("at", "+CPSI: NO SERVICE,Online", []),
    (
        "at",
        "+CNWINFO: NR5G,1,0x2,19,256QAM,64QAM,12,3,40M",
        [("NR", {"mcs": 19, "cqi": 12, "bandwidth_mhz": 40})],
    ),
    (
        "at",
        "LTE bw: 15 MHz\nPCC RxM RSSI: -70\tRSRP (dBm): -98\nPCC RxD RSSI: -75\tRSRP (dBm): -104\n"
        "NR5G RSRP (dBm):-88\tNR5G RSRQ (dB) : -12\nNR5G SINR (dB): ---\nSINR (dB): 6.2",
        [
            ("LTE", {"rsrp_dbm": -98, "sinr_db": 6.2, "rssi_dbm": -70, "bandwidth_mhz": 15}),
            ("NR", {"rsrp_dbm": -88, "rsrq_db": -12}),
        ],
    ),
    (
        "at",
        "+GTCCINFO:\r\n1,4,1,1,9,77,300,5,101,75,21,50,50,20\r\n2,4,1,1,9,78,300,6,101,75,2,9,9,9",
        [("LTE", {"rsrp_dbm": -91, "rsrq_db": -10, "sinr_db": 10.5, "bandwidth_mhz": 15})],
    ),
    (
        "at",
        f'#RFSTS: "001 01",300,-93,-63,-9,9,,128,3,1,77,"{IMSI}","Net, Inc",3,1,150',
        [("LTE", {"rsrp_dbm": -93, "rsrq_db": -9, "sinr_db": 10, "rssi_dbm": -63})],
    ),
    (
        "mmcli",
        json.dumps(
            {
                "modem": {
                    "signal": {
                        "lte": {"rsrp": "-156.00", "snr": "-23.00"},
                        "5g": {"rsrp": "-91,50", "snr": "--"},
                    }
                }
            }
        ),
        [("NR", {"rsrp_dbm": -91.5})],
    ),
    (
        "mmcli",
        "LTE | rsrp: -88.00 dBm\n    | s/n: 0.00 dB",
        [("LTE", {"rsrp_dbm": -88, "sinr_db": 0})],
    ),
    ("mmcli", "modem.signal.5g.snr : 12.50", [("NR", {"sinr_db": 12.5})]),
    (
        "qmicli",
        "LTE:\n\tRSRP: '-92 dBm'\n\tSNR: '7,4 dB'\n5G:\n\tRSRP: 'n/a'\nGSM:\n\tRSSI: '-60 dBm'",
        [("LTE", {"rsrp_dbm": -92, "sinr_db": 7.4})],
    ),
    (
        "android",
        "mSignalStrength=SignalStrength:{mLte=Invalid}\nmServiceState={mCellBandwidths=[15000]}\n"
        + ANDROID
        + "rssnr=12 cqiTableIndex=1 cqi=2147483647,mNr=Invalid}",
        [
            (
                "LTE",
                {
                    "rsrp_dbm": -99,
                    "rsrq_db": -9,
                    "sinr_db": 12,
                    "rssi_dbm": -71,
                    "bandwidth_mhz": 15,
                },
            )
        ],
    ),
    (
        "android",
        ANDROID + "rssnr=124 cqi=7,mNr=CellSignalStrengthNr:{ ssRsrp = 85 ssRsrq = 11 }}",
        [
            ("LTE", {"cqi": 7, "rsrp_dbm": -99, "rsrq_db": -9, "sinr_db": 12.4, "rssi_dbm": -71}),
            ("NR", {"rsrp_dbm": -85, "rsrq_db": -11}),
        ],
    ),
    (
        "android",
        json.dumps(
            [
                {"type": "lte", "registered": False, "rsrp": -80},
                {"type": "nr", "registered": True, "ss_sinr": 9},
            ]
        ),
        [("NR", {"sinr_db": 9})],
    ),
    (
        "iw",
        "\tsignal: -58 [-60, -61] dBm\n\tsignal avg: -50 dBm\n"
        "\trx bitrate: 390.0 MBit/s VHT-MCS 4 80MHz",
        [("Wi-Fi", {"mcs": 4, "rssi_dbm": -58, "bandwidth_mhz": 80, "phy_rate_mbps": 390})],
    ),
    ("iw", "signal: 0 dBm\nrx bitrate: 24.0 MBit/s", [("Wi-Fi", {"phy_rate_mbps": 24})]),
    ("iw", "Not connected.", []),
    (
        "srsue",
        SRSUE + "1000;0;2850;1;-5;0.0;21;0.0\n1000;1;640000;1;-5;17.5;n/a;2500000\n#eof",
        [("LTE", {"mac_rate_mbps": 0, "sinr_db": 21}), ("NR", {"mac_rate_mbps": 2.5, "mcs": 17.5})],
    ),
    (
        "srsue",
        "rat pci | mcs snr brate | mcs brate\n nr 1 | 20 18 750k | 3 9M",
        [("NR", {"mac_rate_mbps": 0.75, "mcs": 20, "sinr_db": 18})],
    ),
]


@pytest.mark.parametrize(("kind", "text", "expected"), CASES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_reply_gives_its_values_and_no_sentinel(tmp_path, kind, text, expected, encoding):
    (tmp_path / "reply").write_text(text, encoding)
    found = parse_file(kind, tmp_path / "reply")
    assert [(reading.rat, reading.known_values()) for reading in found] == expected


def test_mmcli_says_when_polling_is_off():
    assert mmcli.refresh_s('{"modem": {"signal": {"refresh": {"rate": "0"}}}}') == 0
    assert mmcli.refresh_s("Signal | refresh rate: 3 seconds") == 3


JUNK = st.text(max_size=12) | st.sampled_from(["nan", "1e999", "9" * 5000, ",", '"', "[", "null"])


@pytest.mark.slow
@given(st.data())
@pytest.mark.parametrize("kind", TEXT_PARSERS)
def test_no_text_crashes_a_parser_or_gives_an_impossible_value(kind, data):
    text = data.draw(st.sampled_from([text for own, text, _ in CASES if own == kind]))
    for _ in range(data.draw(st.integers(1, 4))):
        at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 6))
        text = text[:at] + data.draw(JUNK) + text[at + cut :]
    for reading in TEXT_PARSERS[kind](text):
        left_out = reading.known_values().keys() - reading.plausible().known_values().keys()
        assert left_out <= ({"sinr_db"} if kind == "srsue" else set())


@pytest.mark.parametrize("kind", TEXT_PARSERS)
@pytest.mark.parametrize("unit", [" ", "a", "1", "[", '"', "+QCAINFO:", "#RFSTS: ", "a="])
def test_a_long_run_of_one_thing_ends_with_nothing_found(kind, unit):
    """A pattern that backtracked would take hours here."""
    assert TEXT_PARSERS[kind]("CellSignalStrengthLte: " + unit * (300_000 // len(unit))) == []
