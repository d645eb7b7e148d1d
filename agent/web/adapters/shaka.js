import { Advisor } from "./client.js";

// Values of Shaka's enums, which a bundled Shaka does not put where we could read them.
const SEGMENT_REQUEST = 1;
const MEDIA_SEGMENT = 1;
const RATE_WINDOW_S = 2;

/** @type {typeof import("./attach.d.ts").attach} */
export function attach(/** @type {any} */ player, options = {}) {
  const advisor = new Advisor(`Shaka ${player.constructor.version}`, options);
  const makeStockManager = player.getConfiguration().abrFactory;
  /** @type {any} Shaka's own manager, which measures, falls back and meets emergencies. */
  let stock;
  /** @type {(variant: any) => void} */
  let switchTo;
  /** @type {any[]} */
  let variants = [];
  let [isEnabled, isSteering, segmentS] = [false, false, 0];
  /** @type {{request: unknown, marks: {atS: number, bits: number}[]}} The download under way. */
  let progress = { request: null, marks: [] };

  function makeManager() {
    const manager = makeStockManager();
    /** @type {(name: string, before: (...given: any[]) => any[] | void) => void} */
    const tap = (name, before) => {
      const original = manager[name].bind(manager);
      manager[name] = (/** @type {any[]} */ ...given) => original(...(before(...given) ?? given));
    };
    // A preload makes a manager too. Only the one that plays is given `init`.
    tap("setVariants", (given) => void (manager === stock && (variants = given)));
    tap("enable", () => void (manager === stock && (isEnabled = true)));
    tap("disable", () => void (manager === stock && (isEnabled = false)));
    // Despite its name, this reports progress within a download.
    tap("segmentDownloaded", (ms, bytes, _allowSwitch, request, context) => {
      if (!isPlaying(context?.stream) || context.type !== MEDIA_SEGMENT) return;
      if (progress.request !== request) progress = { request, marks: [{ atS: 0, bits: 0 }] };
      const last = progress.marks[progress.marks.length - 1];
      progress.marks.push({ atS: last.atS + ms / 1000, bits: last.bits + 8 * bytes });
      if (isSteering) abandonIfLate();
    });
    tap("init", (callback, ...rest) => {
      [stock, switchTo] = [manager, callback];
      const filtered = (/** @type {any} */ variant, /** @type {any[]} */ ...more) => {
        if (isSteering && allowedVariants().some(isChosen)) return;
        isSteering = false;
        callback(variant, ...more);
      };
      return [filtered, ...rest];
    });
    return manager;
  }

  /** By identity, since the streams of two sources share ids. */
  const isPlaying = (/** @type {any} */ stream) =>
    stream && variants.some(({ video }) => video === stream);
  const isChosen = (/** @type {any} */ { video }) => String(video?.id) === advisor.choice;

  /**
   * Shaka aborts a download only when its manager steps down, which it does once in eight seconds
   * and also for downloads that would have arrived. So the step is taken here, and only if the
   * rest would come after a stall and is larger than a whole segment of a lower rung.
   */
  function abandonIfLate() {
    const [chosen, now] = [variants.find(isChosen), progress.marks[progress.marks.length - 1]];
    const before = progress.marks.findLast(({ atS }) => atS <= now.atS - RATE_WINDOW_S);
    if (!chosen || !before) return;
    const bitsPerS = (now.bits - before.bits) / (now.atS - before.atS);
    const video = player.getMediaElement();
    const bufferS = (player.getBufferedInfo().video.at(-1)?.end ?? 0) - video.currentTime;
    const leftBits = segmentS * chosen.bandwidth - now.bits;
    if (leftBits <= bitsPerS * bufferS) return;
    const smaller = allowedVariants()
      .filter(({ audio }) => audio?.id === chosen.audio?.id)
      .filter(({ bandwidth }) => segmentS * bandwidth < leftBits)
      .toSorted((a, b) => a.bandwidth - b.bandwidth);
    const inTime = smaller.findLast(
      ({ bandwidth }) => segmentS * bandwidth < (bitsPerS * bufferS) / 2,
    );
    if (!smaller.length) return;
    advisor.forget();
    isSteering = false;
    switchTo(inTime ?? smaller[0]);
  }

  /** Caps under `abr` are the manager's to enforce. If none fits, the smallest is used. */
  function allowedVariants() {
    const abr = player.getConfiguration().abr;
    const ratio = abr.ignoreDevicePixelRatio ? 1 : devicePixelRatio;
    const shownHeight = Math.min(
      abr.restrictToElementSize ? player.getMediaElement().clientHeight * ratio : Infinity,
      abr.restrictToScreenSize ? screen.height * ratio : Infinity,
    );
    const heights = variants.map(({ video }) => video?.height ?? 0);
    const coveringHeight = Math.min(...heights.filter((height) => height >= shownHeight));
    const fitting = variants.filter(({ bandwidth, video }) => {
      const { width, height, frameRate } = video ?? {};
      const sizes = {
        Bandwidth: bandwidth,
        Width: width,
        Height: height,
        Pixels: width * height,
        FrameRate: frameRate,
      };
      const breaksCap = Object.entries(sizes).some(
        ([name, size]) =>
          size < abr.restrictions[`min${name}`] || size > abr.restrictions[`max${name}`],
      );
      return !breaksCap && !(height > coveringHeight);
    });
    return fitting.length
      ? fitting
      : variants.toSorted((a, b) => a.bandwidth - b.bandwidth).slice(0, 1);
  }

  async function holdResponse(
    /** @type {number} */ type,
    /** @type {any} */ response,
    /** @type {any} */ context,
  ) {
    const { stream, segment } = context ?? {};
    if (type !== SEGMENT_REQUEST || context?.type !== MEDIA_SEGMENT || !isPlaying(stream)) return;
    const withVideo = variants.filter(({ video }) => video);
    const rungs = new Map(
      withVideo.map(({ video, bandwidth }) => [
        String(video.id),
        (video.bandwidth ?? bandwidth) / 1000,
      ]),
    );
    if (!segment) return;
    segmentS = segment.getEndTime() - segment.getStartTime();
    const firstByteMs = response.originalRequest?.timeToFirstByte;
    await advisor.report(
      {
        ladder: [...rungs].map(([id, bitrateKbps]) => ({ id, bitrateKbps })),
        allowedIds: player.getConfiguration().abr.enabled
          ? [...new Set(allowedVariants().map(({ video }) => String(video.id)))]
          : [String(stream.id)],
        segmentS,
        bufferTargetS: Math.min(player.getConfiguration().streaming.bufferingGoal, 3600),
        live: player.isLive(),
      },
      {
        rungId: String(stream.id),
        url: response.uri,
        sizeBytes: response.data.byteLength,
        downloadS: response.timeMs / 1000,
        firstByteS: firstByteMs == null ? undefined : firstByteMs / 1000,
        endS: segment.getEndTime(),
      },
    );
  }

  /** Not in the response filter: a switch there would discard the segment that just arrived. */
  function steer(/** @type {any} */ { contentType }) {
    if (contentType !== "video" || !isEnabled) return;
    const audioId = player.getVariantTracks().find((/** @type {any} */ t) => t.active)?.audioId;
    const matching = allowedVariants().filter(isChosen);
    const chosen = matching.find(({ audio }) => audio?.id === audioId) ?? matching[0];
    const wasSteering = isSteering;
    isSteering = Boolean(chosen);
    if (chosen) switchTo(chosen);
    else if (wasSteering) switchTo(stock.chooseVariant());
  }

  const listeners = {
    loading: () => advisor.begin(player.getMediaElement()),
    unloading() {
      advisor.end();
      [isSteering, variants] = [false, []];
    },
    segmentappended: steer,
    statechanged: (/** @type {any} */ { newstate }) => newstate === "ended" && advisor.finish(),
  };
  player.configure({ abrFactory: makeManager });
  player.getNetworkingEngine().registerResponseFilter(holdResponse);
  for (const [name, listener] of Object.entries(listeners)) player.addEventListener(name, listener);
  return {
    detach() {
      advisor.detach();
      isSteering = false;
      player.getNetworkingEngine()?.unregisterResponseFilter(holdResponse);
      for (const [name, listener] of Object.entries(listeners)) {
        player.removeEventListener(name, listener);
      }
    },
  };
}
