/** @import { Segment, Stream } from "./stream.d.ts" */

const EDGE_SEGMENTS = 6;

/** Applies the daemon's speed and target to a live player, unless the viewer wants otherwise. */
export class LiveSteering {
  /** By the viewer's seek or pause. */
  wasMoved = false;
  #video;
  #rate = 1;
  /** @type {Stream | null} */
  #steered = null;
  #latencyUnmovedS = Infinity;

  /** @param {HTMLMediaElement} video */
  constructor(video) {
    this.#video = video;
  }

  /**
   * @param {Stream} stream
   * @param {Segment} segment The latest.
   * @param {{playbackRate?: number, targetBufferS: number} | undefined} answer
   */
  follow(stream, segment, answer) {
    const video = this.#video;
    const hasOwnSpeed = video.playbackRate !== this.#rate && video.playbackRate !== 1;
    if (!answer?.playbackRate || hasOwnSpeed || this.#hasLeftTheEdge(stream, segment)) {
      this.release();
    } else if (stream.aimForLatency) {
      const backlogS = Math.max((stream.latencyS ?? 0) - (segment.endS - video.currentTime), 0);
      stream.aimForLatency(answer.targetBufferS + backlogS);
      this.#steered = stream;
      video.playbackRate = this.#rate = answer.playbackRate;
    }
  }

  /** Gives the player its own speed and target back. */
  release() {
    if (!this.#steered) return;
    const { playbackRate } = this.#video;
    this.#steered.aimForLatency?.(null); // dash.js resets the rate when its settings change
    this.#video.playbackRate = playbackRate === this.#rate ? 1 : playbackRate;
    [this.#steered, this.#rate] = [null, 1];
  }

  /**
   * @param {Stream} stream
   * @param {Segment} segment
   */
  #hasLeftTheEdge({ latencyS = 0 }, { startS, endS }) {
    const { paused, seeking, played } = this.#video;
    const segmentS = endS - startS;
    // Players seek too, to start and over gaps, but that leaves them no further behind.
    const edgeS = Math.max(EDGE_SEGMENTS * segmentS, this.#latencyUnmovedS + segmentS);
    if ((seeking || paused) && played.length > 0) this.wasMoved = true;
    else this.wasMoved &&= latencyS > edgeS;
    if (!this.wasMoved && !seeking && !paused) this.#latencyUnmovedS = latencyS;
    return this.wasMoved;
  }
}
