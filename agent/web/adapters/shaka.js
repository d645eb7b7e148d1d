import { Advisor } from "./client.js";
import { attachTo, BorrowedSetting } from "./hooks.js";
import { ManagerTap, outsideLoad } from "./shaka-manager.js";
import { Parts } from "./timeline.js";

/**
 * @import { Listed, Segment, Stream } from "./stream.d.ts"
 *
 * @typedef {object} Fetch A running request for a video segment.
 * @property {any} segment Shaka's reference.
 * @property {number} startedAtMs
 * @property {number} streamedBytes Exact, but counted by Shaka's fetch plugin only.
 * @property {number} slicedBytes From any plugin, in steps of 16 kB or more.
 * @property {number} [totalBytes]
 * @property {number} [firstByteAtMs]
 * @property {boolean} [isChunked] Some of it was appended before its end had come.
 */

// Values of Shaka's enums, which a bundled Shaka does not put where we could read them.
const SEGMENT_REQUEST = 1;
const MEDIA_SEGMENT = 1;

/** @type {typeof import("./attach.d.ts").attach} */
export function attach(/** @type {any} */ player, options = {}) {
  const { version } = player.constructor;
  return attachTo(player, { name: "Shaka Player", version, oldest: [4, 16] }, (hooks) => {
    outsideLoad(
      player,
      hooks.guard(() => connect(player, `Shaka ${version}`, options, hooks)),
    );
  });
}

/**
 * @param {any} player
 * @param {string} playerName
 * @param {import("./attach.d.ts").Options} options
 * @param {import("./hooks.js").Hooks} hooks
 */
function connect(player, playerName, options, hooks) {
  /** @type {Map<unknown, Fetch>} */
  const fetches = new Map();
  /** @type {WeakMap<object, Listed[]>} Shaka drops a stream's index when it switches away. */
  const listings = new WeakMap();
  let parts = new Parts();
  /** @type {any} The segment that has just arrived. A switch before its append would discard it. */
  let unappended = null;
  let isNewSource = false;
  const prefetch = new BorrowedSetting(
    () => player.getConfiguration().streaming.segmentPrefetchLimit,
    (limit) => player.configure("streaming.segmentPrefetchLimit", limit),
  );
  hooks.onRemove(() => outsideLoad(player, () => prefetch.giveBack()));
  const advisor = new Advisor(playerName, options, hooks, () => {
    if (!unappended && !fetches.size) steer();
  });
  const manager = new ManagerTap(player, hooks, onProgress);

  const isVideoSegment = (/** @type {number} */ type, /** @type {any} */ context) =>
    type === SEGMENT_REQUEST &&
    context?.type === MEDIA_SEGMENT &&
    context.segment &&
    manager.isPlaying(context.stream);

  /** A variant pairs a picture with a sound. The sound stays Shaka's own choice. */
  function chosenVariant() {
    if (!advisor.choice) return null;
    const allowed = manager.allowedVariants();
    const rung = advisor.chooseAmong(allowed.map(rungOf));
    const matching = allowed.filter((variant) => rungOf(variant).id === rung?.id);
    const sound = matching.length > 1 && manager.ownChoice()?.audio;
    return matching.find(({ audio }) => audio === sound) ?? matching[0] ?? null;
  }

  function steer({ abort = false } = {}) {
    if (!player.getConfiguration().abr.enabled) manager.steered = null;
    else manager.steer(chosenVariant(), { abort });
    if (manager.steered && !player.isLive()) fetchOneAtATime();
    else prefetch.giveBack();
    // A preload takes a limit of 0 as 2, and keeps that until the settings are applied again.
    if (manager.steered && isNewSource) player.configure({});
    isNewSource &&= !manager.steered;
  }

  /**
   * Segments fetched ahead would be chosen too early, and would share the link while measured.
   * Shaka fetches its limit times the speed at once.
   */
  function fetchOneAtATime() {
    const { playbackRate, defaultPlaybackRate } = player.getMediaElement();
    const most = (playbackRate || defaultPlaybackRate) > 1 ? 0 : 1;
    prefetch.set(Math.min(Number(prefetch.theirs), most));
  }

  function onRequest(
    /** @type {number} */ type,
    /** @type {any} */ request,
    /** @type {any} */ context,
  ) {
    if (!isVideoSegment(type, context)) return;
    const { segment, stream } = context;
    /** @type {Fetch} */
    const fetch = { segment, startedAtMs: performance.now(), streamedBytes: 0, slicedBytes: 0 };
    fetches.set(request, fetch);
    const passOn = request.streamDataCallback;
    request.streamDataCallback = async (/** @type {Uint8Array} */ data) => {
      fetch.streamedBytes += data.byteLength;
      await passOn?.(data);
    };
    advisor.started(request, {
      rungId: String(stream.id),
      startS: segment.getStartTime(),
      progress: () => ({
        ...fetch,
        receivedBytes: Math.max(fetch.streamedBytes, fetch.slicedBytes),
      }),
      giveUp: () => steer({ abort: true }),
    });
  }

  function onHeaders(/** @type {any} */ { request, headers }) {
    const totalBytes = Number(headers["content-length"]);
    Object.assign(fetches.get(request) ?? {}, { totalBytes, firstByteAtMs: performance.now() });
  }

  function onProgress(/** @type {unknown} */ request, /** @type {number} */ bytes) {
    const fetch = fetches.get(request);
    if (!fetch) return;
    fetch.slicedBytes += bytes;
    if (!manager.steered || advisor.isRescuing || !fetch.totalBytes) return;
    const video = player.getMediaElement();
    const spentS = (performance.now() - fetch.startedAtMs) / 1000;
    const neededS = spentS * (fetch.totalBytes / fetch.slicedBytes - 1);
    const bufferS = fetch.segment.getStartTime() - video.currentTime;
    if (neededS * video.playbackRate > Math.max(bufferS, 0)) manager.allowStepDown();
  }

  function onFailed(/** @type {any} */ { request, httpResponseCode }) {
    if (!fetches.delete(request)) return;
    manager.endAbort();
    if (httpResponseCode < 400) advisor.aborted(request);
    else if (advisor.failed(request)) steer({ abort: true });
  }

  async function onResponse(
    /** @type {number} */ type,
    /** @type {any} */ response,
    /** @type {any} */ context,
  ) {
    if (!isVideoSegment(type, context)) return;
    const { originalRequest: request } = response;
    const { segment: reference, stream } = context;
    const { isChunked = false } = fetches.get(request) ?? {};
    fetches.delete(request);
    manager.endAbort();
    /** @type {Segment | undefined} */
    let segment = {
      rungId: String(stream.id),
      url: response.uri,
      sizeBytes: response.data.byteLength,
      downloadS: response.timeMs / 1000,
      firstByteS: request.timeToFirstByte == null ? undefined : request.timeToFirstByte / 1000,
      startS: reference.getStartTime(),
      endS: reference.getEndTime(),
    };
    const isPart = reference.isPartial();
    if (isPart) segment = parts.add(segment, endsItsSegment(reference, stream.segmentIndex));
    if (!segment) return advisor.arrived(request);
    unappended = reference;
    await advisor.report(request, () => readStream(isChunked || isPart), segment);
    if (isChunked) setTimeout(hooks.guard(moveOn)); // no append follows the end of its download
  }

  /**
   * A part that was asked for before it was listed is never marked as the last.
   * @param {any} part
   * @param {any} index
   */
  function endsItsSegment(part, index) {
    // `get` would take null, for no place, as the first one.
    const whole = index?.get(index.find((part.getStartTime() + part.getEndTime()) / 2) ?? -1);
    const soFarS = part.getEndTime() - whole?.getStartTime();
    return part.isLastPartial() || soFarS > 0.9 * player.getStats().maxSegmentDuration;
  }

  function onAppended(/** @type {any} */ { contentType, start, end }) {
    if (contentType !== "video") return;
    const middleS = (start + end) / 2;
    const isIt = (/** @type {any} */ own) =>
      own.getStartTime() <= middleS && middleS < own.getEndTime();
    for (const fetch of fetches.values()) fetch.isChunked ||= isIt(fetch.segment);
    if (unappended && isIt(unappended)) moveOn();
  }

  function moveOn() {
    unappended = null;
    if (advisor.choice || !advisor.isHolding) steer();
  }

  /**
   * @param {boolean} chunked
   * @returns {Stream}
   */
  function readStream(chunked) {
    const { abr, streaming } = player.getConfiguration();
    const variants = manager.variants.filter(({ video }) => video);
    const live = player.isLive();
    return {
      ladder: variants.toSorted((a, b) => b.bandwidth - a.bandwidth).map(rungOf),
      allowedIds: manager.allowedVariants().map((variant) => rungOf(variant).id),
      isManual: !abr.enabled,
      // Version 4 drops a download only for a stream with a bitrate of its own, which HLS lacks.
      canAbandon: !/ v?4\./.test(playerName) || variants.every(({ video }) => video.bandwidth),
      bufferTargetS: () => Math.max(streaming.bufferingGoal, streaming.rebufferingGoal),
      listing(id) {
        const { video } = variants.find((variant) => rungOf(variant).id === id);
        if (!listings.has(video) && video.segmentIndex)
          listings.set(video, list(video.segmentIndex));
        return listings.get(video);
      },
      live,
      chunked: live && (chunked || manager.isLowLatency),
    };
  }

  const network = player.getNetworkingEngine();
  const [requestFilter, responseFilter] = [hooks.guard(onRequest), hooks.guard(onResponse)];
  network.registerRequestFilter(requestFilter);
  network.registerResponseFilter(responseFilter);
  hooks.onRemove(() => {
    network.unregisterRequestFilter(requestFilter);
    network.unregisterResponseFilter(responseFilter);
  });
  hooks.listen(player, {
    loading() {
      advisor.begin(player.getMediaElement());
      fetchOneAtATime();
      isNewSource = true;
    },
    loaded: () => manager.variants.some(({ video }) => video) || prefetch.giveBack(),
    unloading() {
      advisor.end();
      manager.unload();
      fetches.clear();
      prefetch.giveBack();
      [parts, unappended] = [new Parts(), null];
    },
    downloadheadersreceived: onHeaders,
    downloadfailed: onFailed,
    segmentappended: onAppended,
    statechanged: ({ newstate }) => newstate === "ended" && advisor.finish(),
  });
  if (player.getAssetUri() && player.getMediaElement()) advisor.begin(player.getMediaElement());
}

/** @param {any} variant */
function rungOf({ video, bandwidth }) {
  return { id: String(video?.id), bitrateKbps: (video?.bandwidth ?? bandwidth) / 1000 };
}

/** @param {any} index A stream's SegmentIndex. */
function list(index) {
  /** @type {Listed[]} */
  const listed = [];
  for (let place = index.find(0), own; (own = index.get(place)); place += 1) {
    const sizeBytes = own.getEndByte() === null ? 0 : own.getEndByte() - own.getStartByte() + 1;
    listed.push({ startS: own.getStartTime(), endS: own.getEndTime(), sizeBytes });
  }
  return listed;
}
