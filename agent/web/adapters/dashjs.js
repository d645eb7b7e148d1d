import { Advisor } from "./client.js";
import { PeriodVideo } from "./dashjs-internals.js";
import { attachTo, BorrowedSetting } from "./hooks.js";

/** @import { Stream } from "./stream.d.ts" */

// dash.js cannot undo `extend`, so the extension calls whichever attachment is here.
const ON_RULES_CONTEXT = Symbol.for("linkwise.onRulesContext");

/** @type {typeof import("./attach.d.ts").attach} */
export function attach(/** @type {any} */ player, options = {}) {
  const version = player.getVersion?.();
  return attachTo(player, { name: "dash.js", version, oldest: [4, 7] }, (hooks) => {
    connect(player, `dash.js ${version}`, options, hooks);
  });
}

/**
 * @param {any} player
 * @param {string} playerName
 * @param {import("./attach.d.ts").Options} options
 * @param {import("./hooks.js").Hooks} hooks
 */
function connect(player, playerName, options, hooks) {
  /** @type {{abr: any, periods: any, checkOwnRules: Function} | undefined} */
  let inner;
  /** @type {any} */
  let droppedFrames;
  /** @type {{request: any, video: PeriodVideo} | undefined} The latest video download. */
  let current;
  /** @type {Set<PeriodVideo>} Their scheduling is stopped until the hold ends. */
  const held = new Set();
  const borrow = (/** @type {string} */ group, /** @type {string} */ name) =>
    new BorrowedSetting(
      () => player.getSettings().streaming[group][name],
      (value) => player.updateSettings({ streaming: { [group]: { [name]: value } } }),
    );
  const fastSwitch = borrow("buffer", "fastSwitchEnabled");
  const [catchUp, liveDelay] = [borrow("liveCatchup", "enabled"), borrow("delay", "liveDelay")];

  function release() {
    for (const video of held) video.resume();
    held.clear();
  }
  hooks.onRemove(release);
  hooks.onRemove(() => fastSwitch.giveBack());
  const advisor = new Advisor(playerName, options, hooks, release);

  /**
   * dash.js builds a RulesContext for each vote of its rules. That gives us its controllers, also
   * during playback, when it would no longer take a custom rule.
   * @param {any} given
   */
  function onRulesContext({
    abrController,
    streamProcessor,
    currentRequest,
    droppedFramesHistory,
  }) {
    inner ??= {
      abr: abrController,
      periods: streamProcessor
        .getScheduleController()
        .getPlaybackController()
        .getStreamController(),
      checkOwnRules: hooks.intercept(abrController, "checkPlaybackQuality", chooseQuality),
    };
    droppedFrames = droppedFramesHistory ?? droppedFrames;
    // Its abandon rule passes over a request that has no index.
    if (isVideoSegment(currentRequest) && advisor.isRescuing) {
      return { getCurrentRequest: () => ({ ...currentRequest, index: NaN }) };
    }
  }

  /** @param {string} periodId */
  function videoOf(periodId) {
    const period = inner?.periods.getStreamById(periodId);
    const processors = period?.getStreamProcessors?.() ?? period?.getProcessors();
    const processor = processors?.find((/** @type {any} */ own) => own.getType() === "video");
    return processor && new PeriodVideo(player, inner?.abr, processor);
  }

  /**
   * Called before each download. True stops the scheduler, which a switch or `release` restarts.
   * @param {string} type
   * @param {string} periodId
   */
  function chooseQuality(type, periodId) {
    const { autoSwitchBitrate } = player.getSettings().streaming.abr;
    /** @type {PeriodVideo | false | undefined} */
    const video = type === "video" && autoSwitchBitrate.video && videoOf(periodId);
    if (!video) return;
    if (advisor.isHolding) return Boolean(held.add(video));
    const rung = advisor.choice && advisor.chooseAmong(video.allowed(droppedFrames));
    if (!rung) return;

    // With its rules off, the player's own check only counts dropped frames.
    autoSwitchBitrate.video = false;
    inner?.checkOwnRules(type, periodId);
    autoSwitchBitrate.video = true;
    if (!video.needsSwitchTo(rung.representation)) return false;
    fastSwitch.set(false); // or a step up would download buffered segments again
    video.switchTo(rung.representation);
    return true;
  }

  /**
   * @param {PeriodVideo} video
   * @param {any} request
   * @returns {Stream}
   */
  function readStream(video, request) {
    const [{ ladder }, live] = [video, player.isDynamic()];
    return {
      ladder: ladder.map(({ id, bitrateKbps }) => ({ id, bitrateKbps })),
      allowedIds: video.allowed(droppedFrames).map(({ id }) => id),
      isManual: !player.getSettings().streaming.abr.autoSwitchBitrate.video,
      canAbandon: request.availabilityTimeComplete !== false, // else it counts no bytes till the end
      bufferTargetS: (segmentS) => video.bufferTargetS(segmentS),
      listing: (id) => video.listing(ladder.find((rung) => rung.id === id)?.representation),
      live,
      chunked: request.availabilityTimeComplete === false,
      latencyS: live ? player.getCurrentLiveLatency() : undefined,
      aimForLatency(targetS) {
        if (targetS === null) return void (catchUp.giveBack(), liveDelay.giveBack());
        catchUp.set(false);
        liveDelay.set(targetS);
      },
    };
  }

  function onStarted(/** @type {any} */ { request, streamId }) {
    const video = isVideoSegment(request) && videoOf(streamId);
    if (!video) return;
    fastSwitch.giveBack();
    current = { request, video };
    advisor.started(request, {
      rungId: rungIdOf(request),
      startS: request.startTime,
      progress: () => ({
        receivedBytes: request.bytesLoaded,
        totalBytes: request.bytesTotal,
        firstByteAtMs: request.bytesLoaded
          ? performance.now() - (Date.now() - request.firstByteDate)
          : undefined,
      }),
      giveUp: () => video.abort(),
    });
  }

  async function onCompleted(/** @type {any} */ { request, response, error, streamId }) {
    const video = isVideoSegment(request) && videoOf(streamId);
    if (!video) return;
    if (error) return advisor.aborted(request);
    const startDate = request.startDate ?? request.requestStartDate;
    await advisor.report(request, () => readStream(video, request), {
      rungId: rungIdOf(request),
      url: request.url,
      sizeBytes: request.bytesLoaded || response?.byteLength || 0,
      downloadS: ((request.endDate ?? request.requestEndDate) - startDate) / 1000,
      firstByteS: (request.firstByteDate - startDate) / 1000,
      startS: request.startTime,
      endS: request.startTime + request.duration,
    });
  }

  /** dash.js would retry a rung that the server refuses, and then stop with an error. */
  function onMetric(/** @type {any} */ { metric, value }) {
    const isRefusal = metric === "HttpList" && value.responsecode >= 400;
    if (!isRefusal || !current || value.url !== current.request.url) return;
    const { request, video } = current;
    // Its retry is set up after this event, and only then can it be dropped.
    if (advisor.failed(request)) setTimeout(hooks.guard(() => video.abort()));
  }

  function begin() {
    // A live manifest is loaded again and again.
    if (!advisor.hasSource && player.isReady()) advisor.begin(player.getVideoElement());
  }

  player[ON_RULES_CONTEXT] = hooks.guard(onRulesContext);
  player.extend(
    "RulesContext",
    (/** @type {any} */ given) => player[ON_RULES_CONTEXT](given),
    true,
  );
  hooks.listen(player, {
    manifestLoadingStarted: begin,
    streamInitializing: begin,
    streamTeardownComplete() {
      held.clear();
      advisor.end();
      fastSwitch.giveBack();
    },
    playbackEnded: ({ isLast }) => isLast && advisor.finish(), // once for each period
    fragmentLoadingStarted: onStarted,
    fragmentLoadingCompleted: onCompleted,
    fragmentLoadingAbandoned: ({ request }) => advisor.aborted(request),
    // Its abandon rule has stepped down, and must not be outvoted.
    qualityChangeRequested: ({ mediaType, reason }) =>
      mediaType === "video" && reason?.message !== "Linkwise" && advisor.forget(),
    metricAdded: onMetric,
  });
  begin();
}

/** The index of a SegmentBase stream is fetched as a "MediaSegment" too, but has no length. */
const isVideoSegment = (/** @type {any} */ request) =>
  request?.mediaType === "video" && request.type === "MediaSegment" && request.duration > 0;

const rungIdOf = (/** @type {any} */ request) =>
  String(request.representation?.id ?? request.representationId);
