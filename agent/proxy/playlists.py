"""The HLS playlists that the player reads. They name nothing but the proxy's own addresses."""

import re
from collections.abc import Mapping

from agent.proxy.tracks import Schedule, Track

MASTER = "master.m3u8"
MASTER_WITHOUT_SUBTITLES = "picture-and-sound.m3u8"
# After a seek, FFmpeg drops frames that are decoded before the listed start of their segment. With
# reordered frames that includes the key frame, so each segment is listed as starting this early.
_LISTED_EARLY_S = 0.3


def subtitles_name(index: int) -> str:
    return f"subtitles{index}"


def plain(text: str) -> str:
    """A manifest's words, made safe for a playlist's attribute and for a terminal."""
    return "".join(one for one in text[:64] if one.isprintable() and one not in '"\\').strip()


def language_tag(track: Track) -> str:
    return re.sub(r"[^A-Za-z0-9-]", "", track.language)[:35]


def master_playlist(
    top_kbps: float, audio: Mapping[str, Track], subtitles: Mapping[str, Track]
) -> str:
    lines, groups = ["#EXTM3U"], ""
    for kind, tracks in (("AUDIO", audio), ("SUBTITLES", subtitles)):
        groups += f',{kind}="{kind}"' * bool(tracks)
        names: set[str] = set()
        for index, (path, track) in enumerate(tracks.items()):
            name = plain(track.name) or path
            names.add(name := f"{name} {index + 1}" if name in names else name)
            default = index == 0 if kind == "AUDIO" else track.default
            language = f'LANGUAGE="{language_tag(track)}",' * bool(language_tag(track))
            lines.append(
                f'#EXT-X-MEDIA:TYPE={kind},GROUP-ID="{kind}",NAME="{name}",{language}'
                f'DEFAULT={"YES" if default else "NO"},AUTOSELECT=YES,URI="{path}.m3u8"'
            )
    lines += [f"#EXT-X-STREAM-INF:BANDWIDTH={max(round(top_kbps * 1000), 1)}{groups}", "video.m3u8"]
    return "\n".join(lines) + "\n"


def media_playlist(path: str, schedule: Schedule, first: int, suffix: str, live: bool) -> str:
    segments = schedule.segments[first - schedule.first :]
    lines = [
        "#EXTM3U",
        "#EXT-X-VERSION:6",
        f"#EXT-X-MEDIA-SEQUENCE:{first}",
    ]
    lines += ["#EXT-X-PLAYLIST-TYPE:VOD"] * (not live)
    lines += [f'#EXT-X-MAP:URI="{path}/init.mp4"'] * (suffix == "m4s")
    durations_s = [segment.duration_s for segment in segments]
    if not live and suffix != "vtt":
        early_s = min(_LISTED_EARLY_S, durations_s[0] / 2)
        durations_s[0] -= early_s
        durations_s[-1] += early_s
    longest_s = max([*durations_s, *(one.duration_s for one in schedule.segments)])
    lines.insert(2, f"#EXT-X-TARGETDURATION:{max(round(longest_s), 1)}")
    for number, duration_s in enumerate(durations_s, first):
        lines += [f"#EXTINF:{duration_s:.6f},", f"{path}/{number}.{suffix}"]
    lines += ["#EXT-X-ENDLIST"] * schedule.ended
    return "\n".join(lines) + "\n"
