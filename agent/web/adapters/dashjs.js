import { Advisor } from "./client.js";

const RULE_NAME = "LinkwiseRule";

/** @type {typeof import("./attach.d.ts").attach} */
export function attach(/** @type {any} */ player, options = {}) {
  const advisor = new Advisor(`dash.js ${player.getVersion()}`, options);
  /** @type {any[]} What the application's limits left when dash.js last asked the rule. */
  let allowed = [];

  // dash.js asks more than once per segment, and for audio too, so this only reads.
  const rule = {
    getClassName: () => RULE_NAME,
    getSwitchRequest(/** @type {any} */ context) {
      if (context.getMediaType() !== "video") return { representation: null };
      allowed = context
        .getAbrController()
        .getPossibleVoRepresentationsFilteredBySettings(context.getMediaInfo(), true);
      const representation = allowed.find(({ id }) => String(id) === advisor.choice) ?? null;
      return { representation, priority: 1, reason: { message: "Linkwise" } };
    },
  };

  /** @type {object | null} The application's live settings, while ours stand in. */
  let ownLive = null;

  /** Its own catch-up would fight the daemon's playback rate. */
  function steerLive(/** @type {import("./client.js").LiveAdvice | null} */ advice) {
    const { liveCatchup, delay } = player.getSettings().streaming;
    ownLive ??= {
      liveCatchup: { enabled: liveCatchup.enabled },
      delay: { liveDelay: delay.liveDelay },
    };
    const ours = { liveCatchup: { enabled: false }, delay: { liveDelay: advice?.targetLatencyS } };
    player.updateSettings({ streaming: advice ? ours : ownLive });
    if (!advice) ownLive = null;
  }

  async function holdResponse(/** @type {any} */ response) {
    const request = response.request?.customData?.request;
    const isVideoSegment = request?.mediaType === "video" && request.type === "MediaSegment";
    if (!isVideoSegment || !(response.status >= 200 && response.status < 300 && response.data)) {
      return response;
    }
    const ladder = player.getRepresentationsByType("video");
    const all = [request.representation, ...ladder, ...allowed];
    const rungs = new Map(all.map(({ id, bandwidth }) => [String(id), bandwidth / 1000]));
    await advisor.report(
      {
        ladder: [...rungs].map(([id, bitrateKbps]) => ({ id, bitrateKbps })),
        allowedIds: ladder.map((/** @type {any} */ { id }) => String(id)),
        segmentS: request.duration,
        bufferTargetS: player.getSettings().streaming.buffer.bufferTimeDefault,
        live: player.isDynamic(),
        chunked: request.representation.availabilityTimeComplete === false,
        latencyS: player.isDynamic() ? player.getCurrentLiveLatency() : undefined,
        steer: steerLive,
      },
      {
        rungId: String(request.representation.id),
        url: response.url ?? request.url,
        sizeBytes: request.bytesLoaded || response.data.byteLength,
        downloadS: (request.endDate - request.startDate) / 1000,
        firstByteS: request.firstByteDate
          ? (request.firstByteDate - request.startDate) / 1000
          : undefined,
        endS: request.startTime + request.duration,
      },
    );
    return response;
  }

  /** @type {Record<string, (event: any) => void>} */
  const listeners = {
    manifestLoadingStarted() {
      if (!started) advisor.begin(player.getVideoElement());
      started = true; // a live manifest is loaded again and again
    },
    streamTeardownComplete() {
      advisor.end();
      started = false;
    },
    playbackEnded: ({ isLast }) => isLast && advisor.finish(), // once for each period
    // Its emergency rule has stepped down, and must not be outvoted.
    fragmentLoadingAbandoned: ({ mediaType }) => mediaType === "video" && advisor.forget(),
  };
  let started = false;

  // With fast switching, each step up would download buffered segments again.
  player.updateSettings({ streaming: { buffer: { fastSwitchEnabled: false } } });
  player.addABRCustomRule("qualitySwitchRules", RULE_NAME, () => ({ create: () => rule }));
  player.addResponseInterceptor(holdResponse);
  for (const [name, listener] of Object.entries(listeners)) player.on(name, listener);
  return {
    detach() {
      advisor.detach();
      player.removeResponseInterceptor(holdResponse);
      player.removeABRCustomRule(RULE_NAME);
      for (const [name, listener] of Object.entries(listeners)) player.off(name, listener);
    },
  };
}
