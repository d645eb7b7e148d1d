/**
 * @import { LiveAdvice, Stream } from "./client.js"
 * @import { ViewingMeter } from "./viewing.js"
 *
 * @typedef {object} Session
 * @property {string} id
 * @property {Stream} stream
 * @property {boolean} observeOnly
 * @property {boolean} isFirst Of its playback.
 * @property {number} watchedBeforeS
 */

const EDGE_SEGMENTS = 6;

/** One source being watched. It outlives its sessions, and keeps its trial arm. */
export class Playback {
  id = crypto.getRandomValues(new Uint32Array(4)).join("-");
  /** @type {Session | null} */
  session = null;
  /** @type {Promise<unknown>} */
  opening = Promise.resolve();
  seeked = false;
  /** By the viewer's seek or pause. */
  wasMoved = false;
  hasWarned = false;
  steeredRate = 1;
  /** @type {Stream | null} */
  #steered = null;
  missedDecisions = 0;
  #toldStallS = 0;
  #toldWatchedS = 0;
  #toldMissedDecisions = 0;
  #sessions = 0;
  #latencyUnmovedS = Infinity;

  /**
   * @param {HTMLMediaElement} video
   * @param {ViewingMeter} meter
   */
  constructor(video, meter) {
    this.video = video;
    this.meter = meter;
  }

  /** @param {Stream} stream */
  hasLeftTheEdge(stream) {
    const { paused, seeking, played } = this.video;
    const latencyS = stream.latencyS ?? 0;
    // Players seek too, to start and over gaps, but that leaves them no further behind.
    const edgeS = Math.max(
      EDGE_SEGMENTS * stream.segmentS,
      this.#latencyUnmovedS + stream.segmentS,
    );
    if ((seeking || paused) && played.length > 0) this.wasMoved = true;
    else this.wasMoved &&= latencyS > edgeS;
    if (!this.wasMoved && !seeking && !paused) this.#latencyUnmovedS = latencyS;
    return this.wasMoved;
  }

  /**
   * @param {Stream} stream
   * @param {LiveAdvice} advice
   */
  steer(stream, advice) {
    if (!stream.steer) return;
    stream.steer(advice);
    this.#steered = stream;
    this.video.playbackRate = this.steeredRate = advice.playbackRate;
  }

  /** Gives a live player its own speed and target back. */
  release() {
    if (!this.#steered) return;
    const { playbackRate } = this.video;
    this.#steered.steer?.(null); // dash.js resets the rate when its settings change
    this.video.playbackRate = playbackRate === this.steeredRate ? 1 : playbackRate;
    [this.#steered, this.steeredRate] = [null, 1];
  }

  /**
   * What happened since the previous session last heard from us belongs to the new one.
   * @param {string} id
   * @param {Stream} stream
   * @param {boolean} observeOnly
   */
  adopt(id, stream, observeOnly) {
    this.missedDecisions = observeOnly ? 0 : this.missedDecisions - this.#toldMissedDecisions;
    this.#toldMissedDecisions = 0;
    const isFirst = (this.#sessions += 1) === 1;
    this.session = { id, stream, observeOnly, isFirst, watchedBeforeS: this.#toldWatchedS };
    return this.session;
  }

  /**
   * The daemon has received this.
   * @param {Session} session
   * @param {ReturnType<Playback["unreported"]>} report
   */
  told(session, report) {
    this.#toldStallS += report.stallS;
    this.#toldWatchedS = session.watchedBeforeS + report.viewing.watchedS;
    this.#toldMissedDecisions = report.viewing.missedDecisions;
  }

  /** @param {Session} session */
  unreported(session) {
    const { watchedS, stallS } = this.meter.read();
    return {
      sessionId: session.id,
      stallS: Math.max(stallS - this.#toldStallS, 0),
      viewing: {
        startupS: session.isFirst ? this.meter.startupS : undefined,
        watchedS: watchedS - session.watchedBeforeS,
        missedDecisions: this.missedDecisions,
      },
    };
  }
}
