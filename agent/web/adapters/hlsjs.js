import { Advisor } from "./client.js";
import { attachTo, BorrowedSetting } from "./hooks.js";
import { Parts } from "./timeline.js";

/** @import { Segment, Stream } from "./stream.d.ts" */

/** @type {typeof import("./attach.d.ts").attach} */
export function attach(/** @type {any} */ hls, options = {}) {
  const { version } = hls.constructor;
  return attachTo(hls, { name: "hls.js", version, oldest: [1, 5] }, (hooks) => {
    const advisor = new Advisor(`hls.js ${version}`, options, hooks, () => {
      // Else a player that was held would wait for its next tick, up to 100 ms.
      if (hls.streamController?.state === "IDLE") hls.streamController.tick();
    });
    connect(hls, advisor, hooks);
  });
}

/**
 * @param {any} hls
 * @param {Advisor} advisor
 * @param {import("./hooks.js").Hooks} hooks
 */
function connect(hls, advisor, hooks) {
  const { Events, ErrorDetails } = hls.constructor;
  const aimForLatency = liveControls(hls, hooks);
  let parts = new Parts();
  /** @type {any} The fragment being fetched, or else the latest. */
  let current;
  /** @type {any} Of low-latency HLS. */
  let latestPart;

  function begin() {
    if (hls.media && hls.url) advisor.begin(hls.media);
    [current, parts] = [undefined, new Parts()];
  }

  function chosenLevel() {
    if (!advisor.choice || !hls.autoLevelEnabled || !hls.levels[current?.level]) return;
    // A switch before the next part is listed would make hls.js fetch the last segment again.
    const { details } = hls.levels[current.level];
    if (latestPart && details?.live && details.partEnd < latestPart.end + latestPart.duration / 2) {
      return current.level;
    }
    return advisor.chooseAmong(switchable(hls, current.level))?.index;
  }

  function onLoading(/** @type {string} */ event, /** @type {any} */ { frag, part }) {
    if (!isVideo(frag)) return;
    advisor.aborted(current); // version 1.5 says nothing when it drops a request
    current = frag;
    advisor.started(frag, {
      rungId: rungOf(hls.levels[frag.level]).id,
      startS: frag.start,
      progress: () => ({
        receivedBytes: frag.stats.loaded,
        totalBytes: frag.stats.total,
        firstByteAtMs: frag.stats.loading.first,
      }),
      giveUp() {
        advisor.aborted(frag);
        frag.abortRequests();
        hls.trigger(Events.FRAG_LOAD_EMERGENCY_ABORTED, { frag, part, stats: frag.stats });
      },
      restWatchdog: () => hls.abrController.clearTimer?.(),
      wakeWatchdog: () => hls.abrController?.onFragLoading?.(event, { frag, part }),
    });
  }

  async function onLoaded(/** @type {string} */ _, /** @type {any} */ { frag, part }) {
    if (!isVideo(frag)) return;
    [current, latestPart] = [frag, part];
    const level = hls.levels[frag.level];
    const { stats, start, duration, url } = part ?? frag;
    /** @type {Segment | undefined} */
    let segment = {
      rungId: rungOf(level).id,
      url,
      sizeBytes: stats.loaded,
      downloadS: (stats.loading.end - stats.loading.start) / 1000,
      firstByteS: (stats.loading.first - stats.loading.start) / 1000,
      startS: start,
      endS: start + duration,
    };
    if (part) segment = parts.add(segment, endsItsSegment(part, level.details));
    if (!segment) return advisor.arrived(frag);
    await advisor.report(frag, () => ({ ...readStream(hls, level), aimForLatency }), segment);
  }

  function onError(/** @type {string} */ _, /** @type {any} */ { details, frag, response }) {
    if (details === ErrorDetails.FRAG_LOAD_ERROR && response?.code >= 400) advisor.failed(frag);
    else if (details === ErrorDetails.FRAG_LOAD_ERROR) advisor.aborted(frag);
    else if ([ErrorDetails.INTERNAL_ABORTED, ErrorDetails.FRAG_LOAD_TIMEOUT].includes(details)) {
      advisor.aborted(frag);
    }
  }

  const isVideo = (/** @type {any} */ frag) =>
    frag.type === "main" &&
    frag.sn !== "initSegment" &&
    !frag.bitrateTest &&
    hls.levels[frag.level];

  // pauseBuffering() would hold the sound too, and in version 1.5 it drops the fragment.
  hooks.intercept(hls.streamController, "doTickIdle", () => advisor.isHolding || undefined);
  hooks.interceptProperty(hls, "nextLoadLevel", { read: chosenLevel });
  // hls.js writes back what it has read. Any other level is an emergency, an error's recovery or
  // the application's wish, and outranks ours.
  hooks.interceptProperty(hls, "nextAutoLevel", {
    beforeWrite: (index) => void (advisor.choice && index !== chosenLevel() && advisor.forget()),
  });
  hooks.listen(hls, {
    [Events.MANIFEST_LOADING]: () => queueMicrotask(hooks.guard(begin)),
    [Events.MEDIA_ATTACHING]: () => queueMicrotask(hooks.guard(begin)),
    [Events.MEDIA_DETACHING]: () => advisor.end(),
    [Events.DESTROYING]: () => hooks.remove(),
    [Events.FRAG_LOADING]: onLoading,
    [Events.FRAG_LOADED]: onLoaded,
    [Events.ERROR]: onError,
    ...(Events.MEDIA_ENDED && { [Events.MEDIA_ENDED]: () => advisor.finish() }),
  });
  begin();
}

/**
 * A level's index shifts when another is removed, and its address must not leave the page.
 * @param {any} level
 */
function rungOf({ bitrate, height, videoCodec, frameRate, attrs }) {
  return {
    id: `${bitrate}/${height}/${videoCodec ?? ""}/${frameRate}`,
    bitrateKbps: (Number(attrs["AVERAGE-BANDWIDTH"]) || bitrate) / 1000,
  };
}

const mixes = (/** @type {any} */ a, /** @type {any} */ b) =>
  a.codecSet === b.codecSet && a.videoRange === b.videoRange;

/**
 * The levels that hls.js's own ABR would consider after a fragment of level `from`.
 * @param {any} hls
 * @param {number} from
 */
function switchable(hls, from) {
  const { minAutoLevel, maxAutoLevel, config } = hls;
  /** @type {any[]} */
  const levels = hls.levels;
  const { frameRate } = levels[from];
  return levels.flatMap((level, index) => {
    const { supportedResult: support, loadError, fragmentError, loadErrorTime } = level;
    const decodes =
      support?.supported !== false &&
      !support?.decodingInfoResults?.some((/** @type {any} */ { smooth }) => smooth === false);
    const isForgiven =
      config.errorPenaltyExpireMs > 0 &&
      performance.now() - loadErrorTime > config.errorPenaltyExpireMs;
    // A step up never lowers the frame rate, and a step down never raises it.
    const keepsMotion =
      index > from ? level.frameRate >= frameRate : !frameRate || level.frameRate <= frameRate;
    const isSound = index === from || !(loadError || fragmentError) || isForgiven;
    const isWithinCaps = minAutoLevel <= index && index <= maxAutoLevel;
    return mixes(level, levels[from]) && decodes && keepsMotion && isSound && isWithinCaps
      ? [{ ...rungOf(level), index }]
      : [];
  });
}

/**
 * @param {any} hls
 * @param {any} fetched The level of the latest fragment.
 * @returns {Stream}
 */
function readStream(hls, fetched) {
  const { config, media } = hls;
  const { details } = fetched;
  /** @type {any[]} */
  const levels = hls.levels.filter((/** @type {any} */ level) => mixes(level, fetched));
  const from = hls.levels.indexOf(fetched);
  const [ownLoader, stockLoader] = [
    config.fLoader ?? config.loader,
    hls.constructor.DefaultConfig.loader,
  ];
  return {
    ladder: levels.map(rungOf),
    allowedIds: from < 0 ? [] : switchable(hls, from).map(({ id }) => id),
    isManual: !hls.autoLevelEnabled,
    // Other loaders may count no bytes until the end, which would look like an outage.
    canAbandon: ownLoader === stockLoader || ownLoader.prototype instanceof stockLoader,
    // hls.js fills by time or by bytes, whichever lasts longer.
    bufferTargetS() {
      const topBitsPerS = Math.max(...levels.map(({ maxBitrate }) => maxBitrate));
      const bySizeS = (8 * config.maxBufferSize) / topBitsPerS;
      return Math.min(Math.max(config.maxBufferLength, bySizeS), config.maxMaxBufferLength);
    },
    listing: (id) =>
      levels
        .find((level) => level.details && rungOf(level).id === id)
        ?.details.fragments.map((/** @type {any} */ { start, duration, byteRange }) => ({
          startS: start,
          endS: start + duration,
          sizeBytes: byteRange[1] - byteRange[0],
        })),
    live: Boolean(details?.live),
    chunked: Boolean(config.lowLatencyMode && details?.partList),
    // hls.latency is not renewed until a seek has ended.
    latencyS: details?.live && media ? details.edge + details.age - media.currentTime : undefined,
  };
}

/**
 * @param {any} part
 * @param {any} details Its level's playlist.
 */
function endsItsSegment({ fragment, index }, details) {
  const isListedWhole = fragment.sn <= details?.endSN;
  const follows = (/** @type {any} */ own) => own.fragment.sn === fragment.sn && own.index > index;
  return isListedWhole && !details.partList?.some(follows);
}

/**
 * @param {any} hls
 * @param {import("./hooks.js").Hooks} hooks
 * @returns {Stream["aimForLatency"]}
 */
function liveControls(hls, hooks) {
  const [target, catchUp] = ["liveSyncDuration", "maxLiveSyncPlaybackRate"].map(
    (name) =>
      new BorrowedSetting(
        () => hls.config[name],
        (value) => (hls.config[name] = value),
      ),
  );
  /** @type {number | null} */
  let aimS = null;
  // Its own setter is missing in version 1.5, and later it drops the playlist's hold-back for good.
  hooks.interceptProperty(hls.latencyController, "targetLatency", { read: () => aimS });
  return (targetS) => {
    aimS = targetS;
    if (targetS === null) return void (target.giveBack(), catchUp.giveBack());
    target.set(targetS);
    catchUp.set(1);
  };
}
