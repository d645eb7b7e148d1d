import pytest
from fake_modems import block, log_frame, lte_long_pdsch, lte_mac, lte_pdsch, nr_pdsch, nr_slots
from hypothesis import given
from hypothesis import strategies as st

from modem_bridge.errors import InputError
from modem_bridge.parsers import diag
from modem_bridge.parsers.diag_frames import LOGGING_OFF, Deframer, frame, log_mask_request
from modem_bridge.parsers.diag_logs import LOG_CODES, LTE_MAC, LTE_PDSCH, NR_PDSCH


def values(*frames):
    return [(found.rat, found.known_values()) for found in diag.parse(b"".join(frames))]


def test_frames_carry_the_x25_checksum():
    assert frame(b"123456789")[-3:] == b"\x6e\x90\x7e"
    assert frame(LOGGING_OFF).hex() == "7300000000000000da817e"


def test_the_mask_asks_for_the_three_logs_alone():
    bitmap = log_mask_request(LOG_CODES)[16:]
    assert {place: byte for place, byte in enumerate(bitmap) if byte} == {12: 8, 46: 8, 272: 0x80}


@given(st.lists(st.lists(st.sampled_from(b"\x7d\x7e\x5d\x5e\0"), min_size=1)), st.integers(1, 9))
def test_frames_come_back_whole_however_they_are_split(payloads, size):
    payloads = list(map(bytes, payloads))
    stream, deframer = b"noise\x7e" + b"".join(map(frame, payloads)), Deframer()
    pieces = (stream[start : start + size] for start in range(0, len(stream), size))
    assert [payload for piece in pieces for payload in deframer.feed(piece)] == payloads
    assert deframer.bad_frames == 1


def test_only_own_decoded_blocks_count_and_retransmissions_have_no_mcs():
    body = lte_pdsch(
        [block(1000, 10, 50), block(1500, 20, 50)],
        [block(900, 30, 30, passed=False)],
        [block(900, 28, 20, duplicate=True, bits=2)],
        [block(40, 2, 6, rnti=5)],
    )
    expected = {"mac_rate_mbps": 2500 * 8 / 1e6, "prb": 0.1, "mcs": 15}
    assert values(log_frame(LTE_PDSCH, body, wrapped=True)) == [("LTE", pytest.approx(expected))]


def test_bytes_in_both_lte_logs_count_once_and_each_second_stands_alone():
    assert values(
        log_frame(LTE_PDSCH, lte_pdsch([block(1000)]), 7.0),
        log_frame(LTE_MAC, lte_mac(400, 600), 7.1),
        log_frame(LTE_MAC, lte_mac(500), 8.5),
    ) == [
        ("LTE", {"mac_rate_mbps": 0.008, "prb": 0.025, "mcs": 10}),
        ("LTE", {"mac_rate_mbps": 0.004, "prb": 0}),
    ]


def test_nr_sizes_and_grants_keep_their_top_bits():
    found = values(
        log_frame(NR_PDSCH, nr_pdsch(100_000, 20, 273)),
        log_frame(NR_PDSCH, nr_pdsch(100_000, 28, 273, passed=False, new=False)),
    )
    assert found == [("NR", pytest.approx({"mac_rate_mbps": 0.8, "prb": 0.273, "mcs": 20}))]


@pytest.mark.parametrize(
    ("code", "body", "named"),
    [
        (LTE_PDSCH, lte_pdsch([block(9)], version=99), "0xB173 has an unknown layout (version 99)"),
        (LTE_PDSCH, lte_pdsch([block(9)]) + b"\0", "another length"),
        (LTE_MAC, b"\x32" + lte_mac(9)[1:], "version 50"),
        (NR_PDSCH, nr_pdsch(9, 1, 1, minor=20), "version 3.20"),
    ],
)
def test_an_unknown_version_is_reported_once_and_never_read_as_zero(caplog, code, body, named):
    assert values(log_frame(code, body), log_frame(code, body, 2)) == []
    (message,) = caplog.messages
    assert named in message


@pytest.mark.parametrize("version", [36, 37, 38, 39, 40, 48, 49, 50])
def test_long_lte_records_are_read_without_their_broadcast_blocks(version):
    paging, system_information = (30, 1, 4, 2), (90, 3, 6, 5)
    body = lte_long_pdsch((5000, 20, 50, 0), paging, system_information, version=version)
    expected = {"mac_rate_mbps": 0.04, "prb": 0.05, "mcs": 20}
    assert values(log_frame(LTE_PDSCH, body)) == [("LTE", pytest.approx(expected))]


@pytest.mark.parametrize(
    ("version", "block_bytes"),
    [
        *(((2, minor), 20) for minor in (1, 2, 3, 4, 5)),
        *(((3, minor), 20) for minor in (0, 2, 3, 4)),
        *(((3, minor), 24) for minor in (5, 6, 7, 8)),
        ((3, 10), 28),
        *(((3, minor), 36) for minor in (13, 14)),
    ],
)
def test_nr_records_of_several_blocks_add_bytes_and_count_each_carriers_prb_once(
    version, block_bytes
):
    two_carriers = [(1000, 10, 100, 7), (1000, 14, 100, 7), (3000, 18, 50, 8)]
    body = nr_slots(two_carriers, [(5000, 22, 250, 7)], version=version, block_bytes=block_bytes)
    expected = {"mac_rate_mbps": 0.08, "prb": 400 / 2000, "mcs": 16}
    assert values(log_frame(NR_PDSCH, body)) == [("NR", pytest.approx(expected))]
    assert values(log_frame(NR_PDSCH, body[:-4])) == []


def test_a_readable_leg_beside_an_unreadable_one_is_kept_as_partial():
    lte, nr = log_frame(LTE_PDSCH, lte_pdsch([block(1000)])), nr_pdsch(9, 1, 1, minor=20)
    later = log_frame(LTE_PDSCH, lte_pdsch([block(1000)]), 1.5)
    found = diag.parse(lte + log_frame(NR_PDSCH, nr) + later)
    assert [(r.mac_rate_mbps, r.prb, r.partial) for r in found] == [
        (0.008, 0.025, True),
        (0.008, 0.025, False),
    ]


def test_an_unreadable_mac_log_costs_nothing_beside_a_readable_pdsch_log():
    frames = log_frame(LTE_PDSCH, lte_pdsch([block(1000)])) + log_frame(LTE_MAC, b"\x32\0\0\0")
    assert [(r.mac_rate_mbps, r.partial) for r in diag.parse(frames)] == [(0.008, False)]


def test_a_file_without_a_frame_is_refused():
    with pytest.raises(InputError, match="no DIAG frame"):
        diag.parse(b"+CSQ: 9,99~~")


BODIES = [lte_pdsch([block(9), block(9)]), lte_mac(9, 9), nr_slots([(9, 9, 9, 9)] * 2)]


@given(st.sampled_from(LOG_CODES), st.sampled_from(BODIES), st.data())
def test_no_bytes_crash_the_decoder(code, body, data):
    at = data.draw(st.integers(0, len(body)))
    patch = data.draw(st.binary(max_size=6))
    body = body[:at] + patch + body[at + len(patch) :] * data.draw(st.integers(0, 2))
    for found in diag.parse(data.draw(st.binary()) + b"\x7e" + log_frame(code, body)):
        assert found == found.plausible()
