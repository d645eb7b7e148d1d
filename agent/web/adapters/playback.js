import { closest, FailedRungs, isSameRung, sendable } from "./ladder.js";
import { lengthS, lookAhead } from "./timeline.js";

/**
 * @import { Options } from "./attach.d.ts"
 * @import { Daemon } from "./daemon.js"
 * @import { Transfer } from "./rescue.js"
 * @import { Rung, Segment, Stream } from "./stream.d.ts"
 * @import { ViewingMeter } from "./viewing.js"
 *
 * @typedef {object} Session
 * @property {string} id
 * @property {{ladder: Rung[], live: boolean, segmentS: number, bufferTargetS: number,
 *   segments?: number}} opened What the daemon was told.
 * @property {boolean} observeOnly
 * @property {boolean} rescue
 * @property {boolean} isFirst Of its playback.
 * @property {number} watchedBeforeS
 *
 * @typedef {{segment: Segment, fromCache: boolean, atMs: number}} Arrival
 */

// The protocol's limits.
const MAX_ABANDONED = 32;
const [SLOWEST, FASTEST] = [0.25, 4];
const [LEAST_TARGET_S, MOST_TARGET_S] = [1, 3600];

/** What the daemon is told about one source. It outlives its sessions, and keeps its trial arm. */
export class Playback {
  /** @type {Session | null} */
  session = null;
  failedRungs = new FailedRungs();
  seeked = false;
  missedDecisions = 0;
  #id = crypto.getRandomValues(new Uint32Array(4)).join("-");
  #daemon;
  #meter;
  #client;
  #hasEnded = false;
  /** @type {Promise<unknown>} */
  #opening = Promise.resolve();
  /** @type {(ReturnType<Transfer["measure"]> & {atMs: number})[]} */
  #abandoned = [];
  #sessions = 0;
  #told = { stallS: 0, watchedS: 0, missedDecisions: 0 };

  /**
   * @param {Daemon} daemon
   * @param {ViewingMeter} meter
   * @param {{player: string, qoe: Options["qoe"]}} client
   */
  constructor(daemon, meter, client) {
    this.#daemon = daemon;
    this.#meter = meter;
    this.#client = client;
  }

  /** Faster than this, the daemon cannot be told how the buffer drains. */
  get isTooFast() {
    return this.#meter.speed > FASTEST;
  }

  /** @param {Transfer} transfer It has just been given up. */
  noteAbandoned(transfer) {
    this.#abandoned.push({ ...transfer.measure(), atMs: performance.now() });
    this.#abandoned = this.#abandoned.slice(-MAX_ABANDONED);
  }

  /**
   * Asks for the rung of the segment after `latest`, and opens a session first if need be.
   * @param {Stream} stream
   * @param {Segment} latest
   * @param {number} requestNumber
   * @param {Arrival} [arrival] Absent when asking again with no new download.
   */
  async decide(stream, latest, requestNumber, arrival) {
    const { video } = this.#meter;
    const ladder = sendable(stream.ladder);
    const { usualS, count, left, upcoming } = lookAhead(stream, ladder, latest, video.duration);
    const abandoned = this.#abandoned.splice(0);
    const ask = async () => {
      // One at a time, or calls that overlap would each open a session.
      const open = () => this.#open(stream, ladder, usualS, count);
      const session = await (this.#opening = this.#opening.then(open, open));
      const { segments } = session.opened;
      const request = {
        ...this.#untold(session, stream.live ? [] : abandoned),
        ...this.#situation(stream, latest.endS),
        lastDownload: arrival && describe(arrival, stream, session),
        latencyS: Number.isFinite(stream.latencyS) ? Math.max(stream.latencyS ?? 0, 0) : undefined,
        seeked: this.seeked,
        segmentIndex: segments && left !== undefined ? Math.max(segments - left, 0) : undefined,
        upcoming,
        requestNumber,
      };
      const reply = await this.#daemon.call("Decide", request).catch((error) => {
        if (error.cause === "not_found" && this.session === session) this.session = null;
        throw error;
      });
      this.#noteTold(session, request);
      this.seeked &&= !request.seeked;
      return reply;
    };
    // "Not found" means that the daemon has restarted.
    return ask().catch((error) => (error.cause === "not_found" ? ask() : Promise.reject(error)));
  }

  /**
   * @param {Stream} stream
   * @param {Transfer} transfer
   */
  checkDownload(stream, transfer) {
    return this.#daemon.call("CheckDownload", {
      sessionId: this.session?.id,
      ...transfer.measure(),
      ...this.#situation(stream, transfer.download.startS),
    });
  }

  /** Closes the session. What is watched up to the last such call is charged to no policy. */
  stepAside() {
    this.close("ENDING_REOPENED");
    Object.assign(this.#told, this.#meter.read());
    this.#abandoned = [];
  }

  end() {
    this.#hasEnded = true;
    this.close("ENDING_LEFT");
  }

  /** @param {string} ending */
  close(ending) {
    const { session } = this;
    if (!session) return;
    const abandoned = this.#abandoned.splice(0);
    const request = { ...this.#untold(session, session.opened.live ? [] : abandoned), ending };
    this.#noteTold(session, request);
    this.session = null;
    this.#daemon.call("CloseSession", request).catch(() => {});
  }

  /**
   * A ladder that only loses rungs keeps its session, and so what was measured.
   * @param {Stream} stream
   * @param {Rung[]} ladder
   * @param {number} segmentS
   * @param {number | undefined} segments
   */
  async #open(stream, ladder, segmentS, segments) {
    if (this.#hasEnded) throw new Error("the playback has ended");
    const { live, chunked, canAbandon } = stream;
    const targetS = (/** @type {number} */ usualS) =>
      Math.min(Math.max(stream.bufferTargetS(usualS), LEAST_TARGET_S), MOST_TARGET_S);
    const known = this.session?.opened;
    const fits =
      known?.live === live &&
      (live || known.bufferTargetS === targetS(known.segmentS)) &&
      ladder.every((rung) => known.ladder.some((own) => isSameRung(own, rung)));
    if (this.session && fits) return this.session;
    this.close("ENDING_REOPENED");

    const opened = { ladder, live, segmentS, bufferTargetS: targetS(segmentS), segments };
    const request = { ...opened, ...this.#client, chunked, canAbandon, playbackId: this.#id };
    const reply = await this.#daemon.call("OpenSession", request);
    // What happened since the previous session last heard from us belongs to the new one.
    this.missedDecisions -= reply.observeOnly ? this.missedDecisions : this.#told.missedDecisions;
    this.#told.missedDecisions = 0;
    const session = (this.session = {
      id: reply.sessionId,
      opened,
      observeOnly: Boolean(reply.observeOnly),
      rescue: Boolean(reply.rescue),
      isFirst: (this.#sessions += 1) === 1,
      watchedBeforeS: this.#told.watchedS,
    });
    if (this.#hasEnded) this.close("ENDING_LEFT");
    return session;
  }

  /**
   * The fields that Decide and CheckDownload share.
   * @param {Stream} stream
   * @param {number} bufferEndS
   */
  #situation(stream, bufferEndS) {
    const { video, speed, isPaused } = this.#meter;
    const ladder = this.session?.opened.ladder ?? [];
    return {
      bufferS: Math.max(bufferEndS - video.currentTime, 0),
      playbackRate: Math.min(Math.max(speed, SLOWEST), FASTEST),
      paused: isPaused,
      allowedRungIds: this.failedRungs
        .onOffer(stream)
        .filter((rung) => ladder.some((own) => isSameRung(own, rung)))
        .map(({ id }) => id),
    };
  }

  /**
   * @param {Session} session
   * @param {(ReturnType<Transfer["measure"]> & {atMs: number})[]} abandoned
   */
  #untold(session, abandoned) {
    const { watchedS, stallS } = this.#meter.read();
    return {
      sessionId: session.id,
      stallS: Math.max(stallS - this.#told.stallS, 0),
      viewing: {
        startupS: session.isFirst ? this.#meter.startupS : undefined,
        watchedS: watchedS - session.watchedBeforeS,
        missedDecisions: this.missedDecisions,
      },
      abandoned: abandoned
        .filter(({ rungId }) => session.opened.ladder.some(({ id }) => id === rungId))
        .map(({ rungId, receivedBytes, elapsedS, firstByteS, atMs }) => ({
          ...{ rungId, receivedBytes, elapsedS, firstByteS },
          endedAgoS: (performance.now() - atMs) / 1000,
        })),
    };
  }

  /**
   * @param {Session} session
   * @param {{stallS: number, viewing: {watchedS: number, missedDecisions: number}}} request
   */
  #noteTold(session, { stallS, viewing }) {
    this.#told = {
      stallS: this.#told.stallS + stallS,
      watchedS: session.watchedBeforeS + viewing.watchedS,
      missedDecisions: viewing.missedDecisions,
    };
  }
}

/**
 * A download in the protocol's words. A rung that was thinned out goes by its neighbour's id.
 * @param {Arrival} arrival
 * @param {Stream} stream
 * @param {Session} session
 */
function describe({ segment, fromCache, atMs }, stream, session) {
  const { sizeBytes, encoderWaitS } = segment;
  const fetched = stream.ladder.find(({ id }) => id === segment.rungId);
  const downloadS = Math.max(segment.downloadS, 0); // some players time it by the wall clock
  return {
    rungId: fetched && closest(fetched, session.opened.ladder)?.id,
    ...{ sizeBytes, downloadS, encoderWaitS, fromCache },
    firstByteS: segment.firstByteS && Math.min(Math.max(segment.firstByteS, 0), downloadS),
    durationS: lengthS(segment),
    endedAgoS: (performance.now() - atMs) / 1000,
  };
}
