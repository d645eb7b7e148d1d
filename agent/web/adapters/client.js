import { Playback } from "./playback.js";
import { CacheWatch, ViewingMeter } from "./viewing.js";

/**
 * @import { Options } from "./attach.d.ts"
 *
 * @typedef {object} Stream What is being played, as the player sees it now.
 * @property {{id: string, bitrateKbps: number}[]} ladder
 * @property {string[]} allowedIds The rungs that the application's caps leave.
 * @property {number} segmentS
 * @property {number} bufferTargetS
 * @property {boolean} live
 * @property {boolean} [chunked] Live segments are delivered while they are being encoded.
 * @property {number} [latencyS] From the playhead to the live edge.
 * @property {(advice: LiveAdvice | null) => void} [steer] Null: the player is on its own again.
 *
 * @typedef {{playbackRate: number, targetLatencyS: number}} LiveAdvice
 *
 * @typedef {object} Segment A video segment that has arrived and is not yet in the buffer.
 * @property {string} rungId
 * @property {string} url
 * @property {number} sizeBytes
 * @property {number} downloadS
 * @property {number} [firstByteS]
 * @property {number} endS Where it ends on the video's timeline.
 */

const DEFAULT_DEADLINE_MS = 250;
const BACKGROUND_DEADLINE_MS = 2000;

/** Speaks to the daemon for one player. No method throws, and none waits past the deadline. */
export class Advisor {
  /** @type {string | null} The rung for the next segment; null leaves it to the player. */
  choice = null;
  #url;
  #options;
  #playerName;
  #cache = new CacheWatch();
  #detached = new AbortController();
  /** @type {Playback | null} */
  #playback = null;
  #isDown = false;
  #requestNumber = 0;

  /**
   * @param {string} playerName
   * @param {Options} options
   */
  constructor(playerName, options) {
    this.#playerName = playerName;
    this.#options = options;
    this.#url = new URL("/linkwise.v1.Linkwise/", options.url ?? import.meta.url);
    addEventListener("pagehide", () => this.end(), { signal: this.#detached.signal });
    // The browser's permission prompt, if there is one, is got over before the first segment.
    fetch(new URL("/adapters/client.js", this.#url), { method: "HEAD" }).catch(() => {});
  }

  /** Whether the player should wait for `report`. */
  get holds() {
    return !this.#isDown && this.#playback !== null && !this.#playback.session?.observeOnly;
  }

  /**
   * A new source is being loaded.
   * @param {HTMLMediaElement} video
   */
  begin(video) {
    this.end();
    if (this.#detached.signal.aborted) return;
    const meter = new ViewingMeter(video, {
      seeking: () => {
        playback.seeked = playback.wasMoved = true;
        this.forget();
      },
      ended: () => this.finish(),
      error: () => this.#closeSession(playback, "ENDING_ERROR"),
    });
    const playback = (this.#playback = new Playback(video, meter));
  }

  /**
   * The video has played to its end. Adapters pass on their player's word for it too, since the
   * element fires no `ended` when the player pauses it first, or when it halts just short.
   */
  finish() {
    if (!this.#playback) return;
    this.#playback.meter.rest();
    this.#closeSession(this.#playback, "ENDING_FINISHED");
  }

  end() {
    const playback = this.#playback;
    this.#playback = null;
    if (playback) this.#closeSession(playback, "ENDING_LEFT");
    playback?.meter.stop();
    playback?.release();
    this.forget();
  }

  detach() {
    this.end();
    this.#cache.stop();
    this.#detached.abort();
  }

  /** Drops the choice, and any reply that is still on its way. */
  forget() {
    this.choice = null;
    this.#requestNumber += 1;
  }

  /**
   * Reports a segment. When this resolves, `choice` is set for the next one.
   * @param {Stream} stream
   * @param {Segment} segment
   */
  async report(stream, segment) {
    const playback = this.#playback;
    if (!playback) return;
    this.forget();
    const [number, holds] = [this.#requestNumber, this.holds];
    // While the daemon is down the calls go on unawaited, to find out when it is back.
    const deadlineMs = this.#options.deadlineMs ?? DEFAULT_DEADLINE_MS;
    const asked = this.#decide(playback, stream, segment, number);
    const answer = holds ? await within(deadlineMs, asked) : undefined;
    if (holds && answer === undefined) this.#isDown = true;
    const isCurrent = number === this.#requestNumber;
    if (isCurrent && stream.allowedIds.includes(answer?.rungId)) this.choice = answer.rungId;
    if (isCurrent && stream.live) this.#steer(playback, stream, segment, answer);
    if (!answer?.rungId && !playback.session?.observeOnly) playback.missedDecisions += 1;
    const decision = {
      rungId: this.choice,
      bitrateKbps: this.choice === null ? null : answer.bitrateKbps,
      targetBufferS: answer?.targetBufferS,
      playbackRate: answer?.playbackRate,
      reason: answer?.reason ?? "the player's own choice: no reply was waited for, or none came",
    };
    queueMicrotask(() => this.#options.onDecision?.(decision));
  }

  /**
   * @param {Playback} playback
   * @param {Stream} stream
   * @param {Segment} segment
   * @param {any} answer
   */
  #steer(playback, stream, segment, answer) {
    const { video } = playback;
    // A viewer who has gone back in the stream, or has chosen a speed, is not hurried along.
    const isOurs = video.playbackRate === playback.steeredRate || video.playbackRate === 1;
    if (!answer?.playbackRate || !isOurs || playback.hasLeftTheEdge(stream)) {
      playback.release();
      return;
    }
    const backlogS = Math.max((stream.latencyS ?? 0) - (segment.endS - video.currentTime), 0);
    playback.steer(stream, {
      playbackRate: answer.playbackRate,
      targetLatencyS: answer.targetBufferS + backlogS,
    });
  }

  /**
   * @param {Playback} playback
   * @param {Stream} stream
   * @param {Segment} segment
   * @param {number} requestNumber
   * @returns {Promise<any>} The reply, or undefined.
   */
  async #decide(playback, stream, segment, requestNumber) {
    const arrivedAtMs = performance.now();
    const signal = AbortSignal.timeout(BACKGROUND_DEADLINE_MS);
    const { rungId, sizeBytes, downloadS } = segment;
    const firstByteS = segment.firstByteS && Math.min(Math.max(segment.firstByteS, 0), downloadS);
    const fromCache = await this.#cache.wasHit(segment.url);
    /** @type {import("./playback.js").Session | undefined} */
    let session;
    const ask = async () => {
      // One at a time, or calls that overlap would each open a session.
      const open = () => this.#openSession(playback, stream, signal);
      session = await (playback.opening = playback.opening.then(open, open));
      const endedAgoS = (performance.now() - arrivedAtMs) / 1000;
      const request = {
        ...playback.unreported(session),
        lastDownload: { rungId, sizeBytes, downloadS, firstByteS, fromCache, endedAgoS },
        bufferS: Math.max(segment.endS - playback.video.currentTime, 0),
        latencyS: Number.isFinite(stream.latencyS) ? Math.max(stream.latencyS ?? 0, 0) : undefined,
        seeked: playback.seeked,
        allowedRungIds: stream.allowedIds,
        segmentIndex: stream.live
          ? undefined
          : Math.ceil(segment.endS / session.stream.segmentS - 0.1),
        requestNumber,
      };
      const reply = await this.#call("Decide", request, signal);
      playback.told(session, request);
      playback.seeked &&= !request.seeked;
      return reply;
    };
    try {
      const reply = await ask().catch((error) => {
        if (error.cause !== "not_found") throw error;
        if (playback.session === session) playback.session = null; // the daemon has restarted
        return ask();
      });
      const deadlineMs = this.#options.deadlineMs ?? DEFAULT_DEADLINE_MS;
      this.#isDown = performance.now() - arrivedAtMs > deadlineMs;
      return reply;
    } catch (error) {
      if (playback !== this.#playback) return;
      if (!playback.hasWarned) console.warn("Linkwise: the player's own ABR decides.", error);
      playback.hasWarned = this.#isDown = true;
    }
  }

  /**
   * A ladder that only loses rungs keeps its session, and so what was measured.
   * @param {Playback} playback
   * @param {Stream} stream
   * @param {AbortSignal} signal
   */
  async #openSession(playback, stream, signal) {
    if (playback !== this.#playback) throw new Error("the playback has ended");
    const known = playback.session?.stream;
    const fits =
      known?.bufferTargetS === stream.bufferTargetS &&
      known.live === stream.live &&
      stream.ladder.every((rung) =>
        known.ladder.some((own) => own.id === rung.id && own.bitrateKbps === rung.bitrateKbps),
      );
    if (playback.session && fits) return playback.session;
    this.#closeSession(playback, "ENDING_REOPENED");
    const { ladder, segmentS, bufferTargetS, live, chunked } = stream;
    const count = Math.ceil(playback.video.duration / segmentS - 0.1);
    const request = {
      ...{ ladder, segmentS, bufferTargetS, live, chunked, qoe: this.#options.qoe },
      segments: !live && Number.isFinite(count) && count > 0 ? count : undefined,
      playbackId: playback.id,
      player: this.#playerName,
    };
    const opened = await this.#call("OpenSession", request, signal);
    const session = playback.adopt(opened.sessionId, stream, Boolean(opened.observeOnly));
    if (playback !== this.#playback) this.#closeSession(playback, "ENDING_LEFT");
    return session;
  }

  /**
   * @param {Playback} playback
   * @param {string} ending
   */
  #closeSession(playback, ending) {
    if (!playback.session) return;
    const request = { ...playback.unreported(playback.session), ending };
    playback.told(playback.session, request);
    playback.session = null;
    this.#call("CloseSession", request, AbortSignal.timeout(BACKGROUND_DEADLINE_MS)).catch(
      () => {},
    );
  }

  /**
   * One call in Connect's JSON form. An error's `cause` is its Connect code.
   * @param {string} method
   * @param {object} request
   * @param {AbortSignal} signal
   */
  async #call(method, request, signal) {
    const response = await fetch(new URL(method, this.#url), {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(request),
      keepalive: method === "CloseSession",
      signal,
    });
    const reply = await response.json();
    if (!response.ok) throw new Error(reply.message, { cause: reply.code });
    return reply;
  }
}

/**
 * @template T
 * @param {number} deadlineMs
 * @param {Promise<T>} promise
 * @returns {Promise<T | undefined>}
 */
function within(deadlineMs, promise) {
  return Promise.race([
    promise,
    new Promise((resolve) => setTimeout(() => resolve(undefined), deadlineMs)),
  ]);
}
