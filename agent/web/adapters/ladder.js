/** @import { Rung, Stream } from "./stream.d.ts" */

const MAX_RUNGS = 32; // the protocol's limit
const FIRST_BAR_MS = 30_000; // as long as Shaka bars a stream that failed

/**
 * The rungs that can be sent, from the lowest up. Of too many, the most crowded are left out.
 * @param {Rung[]} rungs
 */
export function sendable(rungs) {
  const ladder = [...new Map(rungs.map((rung) => [rung.id, rung])).values()]
    .filter(({ bitrateKbps }) => bitrateKbps >= 1)
    .sort((a, b) => a.bitrateKbps - b.bitrateKbps);
  while (ladder.length > MAX_RUNGS) {
    const gaps = ladder.slice(2).map((above, i) => above.bitrateKbps / ladder[i].bitrateKbps);
    ladder.splice(1 + gaps.indexOf(Math.min(...gaps)), 1);
  }
  return ladder;
}

/**
 * The rung itself if it is among `rungs`, or else the best one that costs no more, or the lowest.
 * @template {Rung} T
 * @param {Rung} wanted
 * @param {T[]} rungs
 * @returns {T | undefined}
 */
export function closest(wanted, rungs) {
  const rising = rungs.toSorted((a, b) => a.bitrateKbps - b.bitrateKbps);
  const affordable = rising.filter(({ bitrateKbps }) => bitrateKbps <= wanted.bitrateKbps);
  const same = affordable.find((rung) => isSameRung(rung, wanted));
  return same ?? affordable.at(-1) ?? rising[0];
}

/**
 * Two periods of a stream may use one id for different bitrates.
 * @param {Rung} a
 * @param {Rung} b
 */
export function isSameRung(a, b) {
  return a.id === b.id && a.bitrateKbps === b.bitrateKbps;
}

/** Keeps a rung that the server refused off the offer, for twice as long each time. */
export class FailedRungs {
  /** @type {Map<string, {untilMs: number, forMs: number}>} */
  #bars = new Map();

  /** @param {string} rungId */
  add(rungId) {
    if (this.#isBarred(rungId)) return; // a retry of the same request
    const forMs = 2 * (this.#bars.get(rungId)?.forMs ?? 0) || FIRST_BAR_MS;
    this.#bars.set(rungId, { untilMs: performance.now() + forMs, forMs });
  }

  /**
   * The lowest always stays on offer, or a server's bad moment could force a rung that stalls.
   * @param {Stream} stream
   */
  onOffer(stream) {
    return sendable(stream.ladder)
      .filter(({ id }) => stream.allowedIds.includes(id))
      .filter(({ id }, place) => place === 0 || !this.#isBarred(id));
  }

  /** @param {string} rungId */
  #isBarred(rungId) {
    return performance.now() < (this.#bars.get(rungId)?.untilMs ?? 0);
  }
}
