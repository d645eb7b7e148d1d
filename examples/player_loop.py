"""A minimal player loop. Start `linkwise serve`, then run: python examples/player_loop.py [ADDRESS]

Nothing is really fetched: `fetch` pretends to be a 3 Mbit/s link. Put your downloader there.
"""

import sys

from agent.client import Client, Download

LADDER_KBPS = {"240p": 400, "480p": 1200, "720p": 2400, "1080p": 4800}
SEGMENT_S, BUFFER_TARGET_S, SEGMENTS = 4.0, 30.0, 20


def fetch(rung_id: str) -> Download:
    size_bytes = int(LADDER_KBPS[rung_id] * 1000 * SEGMENT_S / 8)
    download_s = 0.05 + size_bytes * 8 / 3e6
    return Download(
        rung_id=rung_id, size_bytes=size_bytes, download_s=download_s, first_byte_s=0.05
    )


def main() -> None:
    with Client(sys.argv[1] if len(sys.argv) > 1 else None) as client:
        playback = client.open(LADDER_KBPS, segment_s=SEGMENT_S, buffer_target_s=BUFFER_TARGET_S)
        download, buffer_s, stall_s = None, 0.0, 0.0
        for segment in range(SEGMENTS):
            reply = playback.decide(download, buffer_s=buffer_s, stall_s=stall_s)
            rung_id = reply.rung_id or "480p"  # a trial arm may leave the choice to the player
            print(f"segment {segment}: {rung_id} ({reply.reason})")
            download = fetch(rung_id)
            # Waiting for the first segment is start-up, not a stall.
            stall_s = max(download.download_s - buffer_s, 0) if segment else 0.0
            buffer_s = min(max(buffer_s - download.download_s, 0) + SEGMENT_S, BUFFER_TARGET_S)
        playback.close(download, stall_s=stall_s)


if __name__ == "__main__":
    main()
