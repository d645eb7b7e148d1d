/** @import { Download } from "./stream.d.ts" */

// A call sooner than this after a request, or after another call, would have nothing new to say.
const SOONEST_CHECK_MS = 100;

/** A running download. While it is watched, the daemon stands in for the player's watchdog. */
export class Transfer {
  /** A seek has made it pointless, so dropping it says nothing about the link. */
  isStale = false;
  /** @type {((transfer: Transfer) => void) | null} */
  #check = null;
  /** @type {number | undefined} */
  #timer;

  /**
   * @param {Download} download
   * @param {number} [rescuedAtMs] For one that replaces another. Its time counts from then, since
   *   a playlist or an init segment fetched in between has done its waiting in the link's queue.
   */
  constructor(download, rescuedAtMs) {
    this.download = download;
    const nowMs = performance.now();
    this.startedAtMs = rescuedAtMs ?? nowMs;
    this.leadS = (nowMs - this.startedAtMs) / 1000;
  }

  get isWatched() {
    return this.#check !== null;
  }

  /** @param {(transfer: Transfer) => void} check */
  watch(check) {
    this.#check = check;
    this.download.restWatchdog?.();
  }

  /** @param {number | undefined} delayS Undefined: never. */
  checkIn(delayS) {
    clearTimeout(this.#timer);
    if (delayS === undefined || !this.isWatched) return;
    this.#timer = setTimeout(() => this.#check?.(this), Math.max(delayS * 1000, SOONEST_CHECK_MS));
  }

  /** The download goes on, under the player's own watchdog. */
  handBack() {
    if (this.isWatched) this.download.wakeWatchdog?.();
    this.end();
  }

  end() {
    clearTimeout(this.#timer);
    this.#check = null;
  }

  /** In the protocol's words. */
  measure() {
    const { receivedBytes, totalBytes, firstByteAtMs } = this.download.progress();
    const elapsedS = (performance.now() - this.startedAtMs) / 1000;
    const firstByteS = firstByteAtMs && (firstByteAtMs - this.startedAtMs) / 1000;
    return {
      rungId: this.download.rungId,
      receivedBytes: receivedBytes || 0,
      // A compressed body's length is that of fewer bytes than are counted.
      totalBytes: totalBytes && totalBytes >= (receivedBytes || 0) ? totalBytes : undefined,
      elapsedS,
      firstByteS: firstByteS ? Math.min(Math.max(firstByteS, 0), elapsedS) : undefined,
    };
  }
}
