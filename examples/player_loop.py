"""A minimal player loop. Start `linkwise serve`, then run: python examples/player_loop.py [ADDRESS]

Nothing is really fetched: the link is a pretend 3 Mbit/s, which collapses for one segment so that
the daemon rescues it. Put your downloader in `fetch`.
"""

import sys

from agent.client import AbandonedDownload, Client, Download, Playback

LADDER_KBPS = {"240p": 400, "480p": 1200, "720p": 2400, "1080p": 4800}
SEGMENT_S, BUFFER_TARGET_S, SEGMENTS = 4.0, 30.0, 20
FIRST_BYTE_S, COLLAPSED_SEGMENT = 0.05, 14


def fetch(
    playback: Playback, rung_id: str, check_after_s: float, buffer_s: float, link_mbps: float
) -> tuple[Download, list[AbandonedDownload]]:
    """One segment, and what was given up on the way. A `check_after_s` of 0 was absent."""
    abandoned: list[AbandonedDownload] = []
    elapsed_s, bytes_per_s = 0.0, link_mbps * 1e6 / 8
    while True:
        size_bytes = int(LADDER_KBPS[rung_id] * 1000 * SEGMENT_S / 8)
        download_s = FIRST_BYTE_S + size_bytes / bytes_per_s
        if not check_after_s or download_s <= elapsed_s + check_after_s:
            download = Download(
                rung_id=rung_id,
                size_bytes=size_bytes,
                download_s=download_s,
                first_byte_s=FIRST_BYTE_S,
            )
            return download, abandoned
        elapsed_s, buffer_s = elapsed_s + check_after_s, max(buffer_s - check_after_s, 0)
        received_bytes = int((elapsed_s - FIRST_BYTE_S) * bytes_per_s)
        answer = playback.check(
            rung_id, received_bytes=received_bytes, elapsed_s=elapsed_s, buffer_s=buffer_s
        )
        check_after_s = answer.check_after_s
        if answer.abandon:
            abandoned.append(
                AbandonedDownload(
                    rung_id=rung_id, received_bytes=received_bytes, elapsed_s=elapsed_s
                )
            )
            rung_id, elapsed_s = answer.rung_id, 0.0


def main() -> None:
    with Client(sys.argv[1] if len(sys.argv) > 1 else None) as client:
        playback = client.open(
            LADDER_KBPS, segment_s=SEGMENT_S, buffer_target_s=BUFFER_TARGET_S, can_abandon=True
        )
        download, buffer_s, stall_s = None, 0.0, 0.0
        abandoned: list[AbandonedDownload] = []
        for segment in range(SEGMENTS):
            reply = playback.decide(
                download, buffer_s=buffer_s, stall_s=stall_s, abandoned=abandoned
            )
            rung_id = reply.rung_id or "480p"  # a trial arm may leave the choice to the player
            link_mbps = 0.25 if segment == COLLAPSED_SEGMENT else 3.0
            download, abandoned = fetch(playback, rung_id, reply.check_after_s, buffer_s, link_mbps)
            rescue = f", rescued on {download.rung_id}" if abandoned else ""
            print(f"segment {segment}: {rung_id} ({reply.reason}){rescue}")
            waited_s = download.download_s + sum(each.elapsed_s for each in abandoned)
            # Waiting for the first segment is start-up, not a stall.
            stall_s = max(waited_s - buffer_s, 0) if segment else 0.0
            buffer_s = min(max(buffer_s - waited_s, 0) + SEGMENT_S, BUFFER_TARGET_S)
        playback.close(download, stall_s=stall_s, abandoned=abandoned)


if __name__ == "__main__":
    main()
