import { Advisor } from "./client.js";

/** A level's index shifts when another is removed, and its address must not leave the page. */
const idOf = (/** @type {any} */ level) =>
  `${level.bitrate}/${level.height}/${level.videoCodec ?? ""}/${level.frameRate}`;

/** @type {typeof import("./attach.d.ts").attach} */
export function attach(/** @type {any} */ hls, options = {}) {
  const { Events, version } = hls.constructor;
  const advisor = new Advisor(`hls.js ${version}`, options);
  const begin = () => hls.media && hls.url && advisor.begin(hls.media);

  /** hls.js fills by time or by bytes, whichever lasts longer. */
  function bufferTargetS(/** @type {number} */ topKbps) {
    const { maxBufferLength, maxBufferSize, maxMaxBufferLength } = hls.config;
    const bySizeS = (8 * maxBufferSize) / 1000 / topKbps;
    return Math.min(Math.max(maxBufferLength, bySizeS), maxMaxBufferLength, 3600);
  }

  /** @type {object | null} While ours stand in. */
  let ownLive = null;

  /** Its own catch-up would fight the daemon's playback rate. */
  function steerLive(/** @type {import("./client.js").LiveAdvice | null} */ advice) {
    const { liveSyncDuration, maxLiveSyncPlaybackRate } = hls.config;
    ownLive ??= { liveSyncDuration, maxLiveSyncPlaybackRate };
    Object.assign(hls.config, advice ? { maxLiveSyncPlaybackRate: 1 } : ownLive);
    if (advice) hls.targetLatency = advice.targetLatencyS;
    else ownLive = null;
  }

  async function onFragment(/** @type {string} */ _, /** @type {any} */ { frag, part }) {
    const level = hls.levels[frag.level];
    if (frag.type !== "main" || frag.sn === "initSegment" || frag.bitrateTest || part || !level)
      return;
    const rungs = new Map(
      hls.levels.map((/** @type {any} */ own) => [
        idOf(own),
        (Number(own.attrs["AVERAGE-BANDWIDTH"]) || own.bitrate) / 1000,
      ]),
    );
    const allowed = hls.autoLevelEnabled
      ? hls.levels.slice(hls.minAutoLevel, hls.maxAutoLevel + 1)
      : [hls.levels[hls.manualLevel]];
    const { loading, loaded } = frag.stats;
    // Someone else's pause, such as ManagedMediaSource's, is not ours to lift.
    const pauses = advisor.holds && hls.bufferingEnabled;
    if (pauses) hls.pauseBuffering();
    try {
      await advisor.report(
        {
          ladder: [...rungs].map(([id, bitrateKbps]) => ({ id, bitrateKbps })),
          allowedIds: allowed.map(idOf),
          segmentS: frag.duration,
          bufferTargetS: bufferTargetS(Math.max(...rungs.values())),
          live: Boolean(level.details?.live),
          // hls.latency is not renewed until a seek has ended.
          latencyS:
            level.details?.live && hls.media
              ? level.details.edge + level.details.age - hls.media.currentTime
              : undefined,
          steer: steerLive,
        },
        {
          rungId: idOf(level),
          url: frag.url,
          sizeBytes: loaded,
          downloadS: (loading.end - loading.start) / 1000,
          firstByteS: (loading.first - loading.start) / 1000,
          endS: frag.start + frag.duration,
        },
      );
      steer();
    } finally {
      if (pauses) hls.resumeBuffering();
    }
  }

  /** The stock controller stays in charge, so its emergency and error switches still work. */
  function steer() {
    const index = hls.levels.findIndex((/** @type {any} */ own) => idOf(own) === advisor.choice);
    if (index >= 0 && hls.autoLevelEnabled) hls.nextAutoLevel = index;
  }

  const listeners = {
    [Events.MANIFEST_LOADING]: () => queueMicrotask(begin),
    [Events.MEDIA_ATTACHING]: () => queueMicrotask(begin),
    [Events.MEDIA_DETACHING]: () => advisor.end(),
    [Events.MEDIA_ENDED]: () => advisor.finish(),
    [Events.DESTROYING]: () => advisor.detach(),
    [Events.FRAG_LOADED]: onFragment,
    [Events.FRAG_LOAD_EMERGENCY_ABORTED]: () => advisor.forget(),
    // Buffering a fragment makes the stock controller pick again.
    [Events.FRAG_BUFFERED]: steer,
  };
  for (const [name, listener] of Object.entries(listeners)) hls.on(name, listener);
  return {
    detach() {
      advisor.detach();
      for (const [name, listener] of Object.entries(listeners)) hls.off(name, listener);
    },
  };
}
