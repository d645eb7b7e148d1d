"""Every real reply and capture in the public set gives its known values."""

import json

import pytest
from support import DATA_DIR

from modem_bridge.parsers.files import parse_file

KEY = DATA_DIR / "modem/expected.json"
EXPECTED = json.loads(KEY.read_text()) if KEY.exists() else {}
KINDS = {"wifi_iw": "iw", "proc_net_wireless": "iw"} | {
    kind: kind for kind in ("diag", "mmcli", "qmicli", "srsue", "android")
}
# A decoder's output, and byte counts whose order or unit is unsettled: no source reads them.
UNREAD = ("_about", "mobileinsight", "quectel_counters")
FIELDS = ("rat", "rsrp_dbm", "rsrq_db", "sinr_db", "rssi_dbm", "bandwidth_mhz", "cqi", "mcs", "prb")
RENAMED = {
    "signal_dbm": "rssi_dbm",
    "rx_phy_mbps": "phy_rate_mbps",
    "rx_mcs": "mcs",
    "rx_width_mhz": "bandwidth_mhz",
}


def names(diag):
    wanted = [n for n in EXPECTED if not n.startswith(UNREAD) and n.startswith("diag") == diag]
    return wanted or ["absent"]


@pytest.mark.parametrize("name", names(diag=False))
def test_text(data_dir, name):
    key = EXPECTED[name]
    rows = key.get("cells", key.get("rows", [key["lte"], key["nr"]] if "lte" in key else [key]))
    wanted = []
    for row in rows:
        fields = {RENAMED.get(k, k): v for k, v in row.items() if k in FIELDS or k in RENAMED}
        if "mac_dl_bps" in row:
            fields["mac_rate_mbps"] = row["mac_dl_bps"] / 1e6
        wanted += [fields] if fields else []
    found = parse_file(KINDS.get(name.partition("/")[0], "at"), data_dir / "modem" / name)
    assert len(found) == len(wanted)
    for reading, fields in zip(found, wanted, strict=True):
        assert {field: getattr(reading, field) for field in fields} == pytest.approx(fields)


@pytest.mark.parametrize("name", names(diag=True))
def test_diag(data_dir, name):
    key, found = EXPECTED[name], parse_file("diag", data_dir / "modem" / name)
    decoded_bytes = sum(r.mac_rate_mbps * r.period_s for r in found) * 1e6 / 8
    assert decoded_bytes == pytest.approx(key.get("crc_ok_bytes") or key["b063_c_rnti_bytes"])
    if blocks := key.get("blocks"):
        slots = {(b["sfn"], b.get("slot", b.get("subframe"))): b for b in blocks}.values()
        prb_ms = sum(b["prb"] * 15 / b.get("scs_khz", 15) for b in slots)
        assert sum(r.prb for r in found) * 1000 == pytest.approx(prb_ms)
        rated = [b["mcs"] for b in blocks if b["mcs"] < 28]
        if len(found) == 1:
            assert found[0].mcs == pytest.approx(sum(rated) / len(rated))


def test_the_two_lte_logs_of_a_real_capture_agree(data_dir, monkeypatch):
    name = "diag/lte_pixelxl_b173v24_b063.qmdl"
    monkeypatch.setattr("modem_bridge.parsers.diag._LOGS", {"LTE": (0xB173, (0xB173,))})
    found = parse_file("diag", data_dir / "modem" / name)
    decoded_bytes = sum(reading.mac_rate_mbps for reading in found) * 1e6 / 8
    assert decoded_bytes == pytest.approx(EXPECTED[name]["b173"]["c_rnti_mac_bytes"])
