"""The video under Common Encryption, which ffmpeg 5 cannot write into fragments."""

import base64
import struct
import subprocess

from packaging_parts import (
    RUNGS,
    SEGMENTS,
    dash_manifest,
    dash_period,
    dash_rung,
    dash_template,
    hls_entries,
    hls_files,
    mp4_box,
    mp4_boxes,
    segment_parts,
)

KEY, KEY_ID = bytes(range(16)), bytes(range(16, 32))
_COMMON_SYSTEM_ID = bytes.fromhex("1077efecc0b24d02ace33c1e52e2fb4b")


def encrypted_files(folder):
    cipher = ["openssl", "enc", "-aes-128-ctr", "-K", KEY.hex(), "-iv", "0" * 32]
    key_stream = subprocess.run(
        cipher, input=bytes(1 << 16), capture_output=True, check=True
    ).stdout
    pssh = mp4_box(b"pssh", b"\1\0\0\0", _COMMON_SYSTEM_ID, struct.pack(">I", 1), KEY_ID, bytes(4))
    files = {}
    for rung in RUNGS:
        init = (folder / f"init-stream{rung}.m4s").read_bytes()
        files[f"secret-init-stream{rung}.m4s"] = _mark_encrypted(init, pssh)
        for index in range(SEGMENTS):
            parts = (_encrypt(*part, key_stream) for part in segment_parts(folder, rung, index))
            files[f"secret-stream{rung}-{index + 1:05}.m4s"] = b"".join(parts)
    protection = '<ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cenc"/>'
    protection += '<ContentProtection schemeIdUri="urn:uuid:1077efec-c0b2-4d02-ace3-3c1e52e2fb4b"/>'
    rungs = [
        dash_rung(r, dash_template(r, "secret").replace("init-", "secret-init-")) for r in RUNGS
    ]
    key = (
        '#EXT-X-KEY:METHOD=SAMPLE-AES-CTR,KEYFORMAT="org.w3.clearkey",'
        f'URI="data:text/plain;base64,{base64.b64encode(KEY_ID).decode()}"'
    )
    return {
        **files,
        **hls_files(
            "secret", lambda r: [key, *hls_entries(r, "secret")], 'URI="secret-init-stream{}.m4s"'
        ),
        "secret.mpd": dash_manifest(dash_period([protection, *rungs])),
    }


def _mark_encrypted(boxes, pssh):
    marked = b""
    for kind, box in mp4_boxes(boxes):
        if kind in (b"moov", b"trak", b"mdia", b"minf", b"stbl"):
            box = mp4_box(kind, _mark_encrypted(box[8:], pssh), pssh * (kind == b"moov"))
        elif kind == b"stsd":
            scheme = mp4_box(b"schm", bytes(4), b"cenc", b"\0\1\0\0")
            key = mp4_box(b"schi", mp4_box(b"tenc", bytes(6), b"\1\x08", KEY_ID))
            protection = mp4_box(b"sinf", mp4_box(b"frma", b"avc1"), scheme, key)
            box = mp4_box(kind, box[8:16], mp4_box(b"encv", box[24:], protection))
        marked += box
    return marked


def _encrypt(moof, mdat, key_stream):
    """Hides the end of each picture. Every sample uses the zero IV, which only a test may do."""
    (_, header), (_, traf) = mp4_boxes(moof[8:])
    boxes = dict(mp4_boxes(traf[8:]))
    samples, data, at = [], bytearray(mdat), 8
    while at < len(data):  # x264 writes a frame as headers, one slice and then padding
        size, kind = struct.unpack_from(">IB", data, at)
        if not samples or (samples[-1]["hidden"] and kind & 31 != 12):
            samples.append({"before": 0, "hidden": 0, "after": 0})
        sample, at = samples[-1], at + 4 + size
        if kind & 31 in (1, 5):
            sample["hidden"] = hidden = min(size // 2, len(key_stream))
            sample["before"] += 4 + size - hidden
            mask = int.from_bytes(key_stream[:hidden])
            data[at - hidden : at] = (int.from_bytes(data[at - hidden : at]) ^ mask).to_bytes(
                hidden
            )
        else:
            sample["after" if sample["hidden"] else "before"] += 4 + size
    entries = []
    for sample in samples:
        padding = [(min(left, 0xFFFF), 0) for left in range(sample["after"], 0, -0xFFFF)]
        spans = [(sample["before"], sample["hidden"]), *padding]
        entries.append(
            struct.pack(">8xH", len(spans)) + b"".join(struct.pack(">HI", *s) for s in spans)
        )
    count = struct.pack(">I", len(entries))
    added = mp4_box(b"senc", b"\0\0\0\2", count, *entries) + mp4_box(
        b"saiz", bytes(5), count, bytes(map(len, entries))
    )
    added += mp4_box(b"saio", struct.pack(">3I", 0, 1, len(moof) + 16))
    run = boxes[b"trun"]
    boxes[b"trun"] = run[:16] + struct.pack(">I", len(moof) + len(added) + 8) + run[20:]
    return mp4_box(b"moof", header, mp4_box(b"traf", *boxes.values(), added)) + data
