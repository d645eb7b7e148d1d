"""Reading HLS playlists (RFC 8216)."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import m3u8

from agent.proxy.errors import DrmError, StreamError, UnplayableError
from agent.proxy.fetch import MAX_MANIFEST_BYTES, Base, Fetched, Fetcher, Resource
from agent.proxy.tracks import Key, Listing, Presentation, Segment, Track, check_segments

_SOUND_CODECS = ("mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3")
Fields = dict[str, Any]


def is_playlist(content: bytes) -> bool:
    return _text(content[:1024]).startswith("#EXTM3U")


def read_hls(fetcher: Fetcher, fetched: Fetched) -> Presentation:
    variables: dict[str, str] = {}
    with _faults_named():
        playlist = _parse(fetched, variables)
        if not playlist["is_variant"]:
            unread = [_listing(playlist, fetched.base)]

            async def read() -> Listing:
                if unread:
                    return unread.pop()
                return await _read_media(fetcher, Resource(fetched.base), {})

            return Presentation([Track(read)])

        def track(uri: str, **fields: Any) -> Track:
            resource = Resource(fetched.base, uri)
            return Track(partial(_read_media, fetcher, resource, variables), **fields)

        variants, groups = _variants(playlist["playlists"])
        averaged = all(info.get("average_bandwidth") for info in variants.values())
        rungs = [
            track(
                uri,
                bitrate_kbps=info.get("average_bandwidth" if averaged else "bandwidth", 0) / 1000,
                height=_height(info),
                codecs=next(iter(_picture_codecs(info)), ""),
            )
            for uri, info in variants.items()
        ]

        def renditions(kind: str) -> list[Track]:
            return [
                track(
                    media["uri"],
                    name=media.get("name", ""),
                    language=media.get("language", ""),
                    default=media.get("default") == "YES",
                )
                for media in playlist["media"]
                if media.get("type") == kind.upper()
                and media.get("group_id") == groups.get(kind)
                and media.get("uri") not in (None, "", *variants)
            ]

        audio = renditions("audio")
        return Presentation(rungs, audio, renditions("subtitles"), shared_clock=bool(audio))


def _variants(listed: list[Fields]) -> tuple[dict[str, Fields], Fields]:
    """By address, without those of sound alone. Also the one whose sound and subtitles to use."""
    listed = sorted(listed, key=lambda variant: variant["stream_info"].get("bandwidth", 0))
    infos = [(variant["uri"], variant["stream_info"]) for variant in listed]
    pictures = [(uri, info) for uri, info in infos if _height(info) or _picture_codecs(info)]
    unknown = [(uri, info) for uri, info in infos if not _height(info) and not info.get("codecs")]
    variants: dict[str, Fields] = {}
    for uri, info in pictures + unknown or infos:  # one rung may be listed once per sound group
        variants.setdefault(uri, info)
    if not variants:
        raise UnplayableError("the playlist names no stream")
    return variants, list(variants.values())[len(variants) // 2]


def _height(info: Fields) -> int | None:
    found = re.search(r"x(\d{1,5})", info.get("resolution", "").lower())
    return int(found[1]) if found else None


def _picture_codecs(info: Fields) -> list[str]:
    codecs = [codec.strip() for codec in info.get("codecs", "").lower().split(",")]
    return [one for one in codecs if one and not one.startswith((*_SOUND_CODECS, "wvtt", "stpp"))]


async def _read_media(fetcher: Fetcher, resource: Resource, imported: dict[str, str]) -> Listing:
    fetched = await fetcher.get(resource, MAX_MANIFEST_BYTES, text=True)
    if not is_playlist(fetched.content):
        raise StreamError("the address of a track holds no HLS playlist")
    with _faults_named():
        playlist = _parse(fetched, dict(imported))
        if playlist["is_variant"]:
            raise UnplayableError("the playlist names another list of streams, not segments")
        return _listing(playlist, fetched.base)


@contextmanager
def _faults_named() -> Iterator[None]:
    """The parser lets Python's own errors through."""
    try:
        yield
    except StreamError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise StreamError(f"the HLS playlist is malformed ({error!s:.80})") from None


def _text(content: bytes) -> str:
    utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    return content.decode("utf-16" if utf16 else "utf-8-sig", errors="replace").lstrip()


def _parse(fetched: Fetched, variables: dict[str, str]) -> Fields:
    """Adds the playlist's own EXT-X-DEFINE variables to `variables`."""
    text = _text(fetched.content)
    check_segments(text.count("#EXTINF") + text.count("#EXT-X-STREAM-INF"))
    for line in re.findall(r"#EXT-X-DEFINE:(.*)", text):
        given = dict(re.findall(r'\b(NAME|VALUE|QUERYPARAM)="([^"]*)"', line))
        if name := given.get("QUERYPARAM"):
            variables[name] = dict(parse_qsl(urlsplit(fetched.base.url).query)).get(name, "")
        elif "NAME" in given:
            variables[given["NAME"]] = given["VALUE"]
    if variables:
        if text.count("{$") * max(map(len, variables.values())) > 4 * MAX_MANIFEST_BYTES:
            raise UnplayableError("the playlist's variables make it larger than the limit")
        text = re.sub(r"\{\$([\w-]+)\}", lambda found: variables.get(found[1], found[0]), text)
    if re.search(r"#EXT-X-KEY:.*METHOD=AES-128", text):
        # Keys of DRM systems may stand beside a plain one, and the parser keeps only the last.
        text = re.sub(r'#EXT-X-KEY:(?!.*METHOD=SAMPLE).*KEYFORMAT="(?!identity).*', "", text)
    return m3u8.parse(text)


def _listing(playlist: Fields, base: Base) -> Listing:
    ended = playlist["is_endlist"] or playlist["playlist_type"] == "vod"
    segments: list[Segment] = []
    run, start_s, next_byte = playlist.get("discontinuity_sequence") or 0, 0.0, 0
    init, init_key, init_fields = None, None, None
    listed = [fields for fields in playlist["segments"] if "uri" in fields]
    if listed and "targetduration" not in playlist and not ended:
        raise UnplayableError("this is a list of files or channels, not an HLS playlist; give one")
    for sequence, fields in enumerate(listed, playlist["media_sequence"] or 0):
        check_segments(len(segments), fields["duration"])
        key = _key(fields.get("key"), base, sequence)
        if fields.get("init_section") is not init_fields:
            init_fields = fields["init_section"]
            init = Resource(base, init_fields["uri"], _byte_range(init_fields.get("byterange"), 0))
            init_key = key
        byte_range = _byte_range(fields.get("byterange"), next_byte)
        next_byte = byte_range.stop if byte_range else 0
        run += fields["discontinuity"]
        resource = Resource(base, fields["uri"], byte_range)
        segments.append(
            Segment(resource, sequence, start_s, fields["duration"], run, init, key, init_key)
        )
        start_s += fields["duration"]
    if not segments and (ended or "targetduration" not in playlist):
        raise UnplayableError("the playlist lists no segments")
    return Listing(segments, ended, timed=False)


def _byte_range(text: str | None, next_byte: int) -> range | None:
    if not text:
        return None
    length, _, offset = text.strip('"').partition("@")
    start = int(offset) if offset else next_byte
    if start < 0 or not 0 < int(length) < 2**62:
        raise ValueError(f"byte range {text}")
    return range(start, start + int(length))


def _key(fields: Fields | None, base: Base, sequence: int) -> Key | None:
    if not fields or fields["method"] == "NONE":
        return None
    if fields["method"] != "AES-128" or fields.get("keyformat", "identity") != "identity":
        raise DrmError(fields.get("keyformat") or fields["method"])
    iv = int(fields["iv"], 16) if "iv" in fields else sequence
    return Key(Resource(base, fields["uri"]), iv.to_bytes(16, "big"))
