/** @import { Listed, Rung, Segment, Stream } from "./stream.d.ts" */

const LOOKAHEAD_SEGMENTS = 5; // as many as the daemon reads
const REMEMBERED_PARTS = 8; // a part that is fetched again follows the first copy closely

/**
 * Within the protocol's range, which a video's last sliver can miss.
 * @param {Listed} segment
 */
export const lengthS = ({ startS, endS }) =>
  Math.min(Math.max(Math.round((endS - startS) * 1000) / 1000, 0.1), 60);

/**
 * Where a segment stands in its video, and what follows it.
 * @param {Stream} stream
 * @param {Rung[]} ladder
 * @param {Segment} segment
 * @param {number} videoS
 * @returns {{usualS: number, count?: number, left?: number, upcoming?: object[]}}
 */
export function lookAhead(stream, ladder, segment, videoS) {
  if (stream.live) return { usualS: lengthS(segment) };
  const middleS = (segment.startS + segment.endS) / 2;
  const holdsSegment = (/** @type {Listed} */ own) => own.startS <= middleS && middleS < own.endS;
  const listing = stream.listing(segment.rungId);
  const listed = listing?.some(holdsSegment) ? listing : [segment];
  const next = listed.findIndex(holdsSegment) + 1;
  const usualS = listed.map(lengthS).sort((a, b) => a - b)[listed.length >> 1];

  const listings = ladder.map(({ id }) => stream.listing(id));
  const upcoming = listed.slice(next, next + LOOKAHEAD_SEGMENTS).map((coming, ahead) => {
    const known = listings.map((own) => {
      const twin = own?.[next + ahead];
      const isAligned = twin && Math.abs(twin.endS - coming.endS) < lengthS(coming) / 4;
      return (isAligned && twin.sizeBytes) || 0;
    });
    return { durationS: lengthS(coming), sizeBytes: sizesFor(ladder, known) };
  });
  if (!Number.isFinite(videoS)) return { usualS, upcoming };

  // A listing may cover one period of several. The others are taken to be cut alike.
  const segmentsIn = (/** @type {number} */ spanS) => Math.max(Math.ceil(spanS / usualS - 0.1), 0);
  const later = segmentsIn(videoS - listed[listed.length - 1].endS);
  const count = segmentsIn(listed[0].startS) + listed.length + later;
  return { usualS, count, left: listed.length - next + later, upcoming };
}

/**
 * Players load a rung's index only when they use it. The other rungs are scaled from the known
 * ones, or a large segment would make a higher rung look cheap at its mean bitrate.
 * @param {Rung[]} ladder
 * @param {number[]} knownBytes By rung; 0 where unknown.
 */
function sizesFor(ladder, knownBytes) {
  const sum = (/** @type {number[]} */ values) => values.reduce((a, b) => a + b, 0);
  const knownKbps = sum(ladder.map(({ bitrateKbps }, i) => (knownBytes[i] ? bitrateKbps : 0)));
  if (!knownKbps) return {};
  const bytesPerKbps = sum(knownBytes) / knownKbps;
  return Object.fromEntries(
    ladder.map(({ id, bitrateKbps }, i) => [
      id,
      knownBytes[i] || Math.ceil(bitrateKbps * bytesPerKbps),
    ]),
  );
}

/** Adds up the parts of low-latency HLS, since the daemon decides once for each segment. */
export class Parts {
  /** @type {(Segment & {endedAtMs: number})[]} */
  #parts = [];
  /** The player may have joined in the middle of a segment, which is then not reported. */
  #beganAtItsStart = false;
  /** @type {Segment[]} Of this segment or the one before. */
  #recent = [];

  /**
   * @param {Segment} part It has just arrived.
   * @param {boolean} isLast Of its segment.
   * @returns {Segment | undefined} The whole segment, with its last part.
   */
  add(part, isLast) {
    // On a busy page, Shaka fetches a part twice. Parts may be ranges of one file.
    const isSame = (/** @type {Segment} */ own) =>
      own.url === part.url && Math.abs(own.startS - part.startS) < lengthS(part) / 2;
    if (this.#recent.some(isSame)) return;
    this.#recent = [...this.#recent, part].slice(-REMEMBERED_PARTS);
    const gapS = Math.abs(part.startS - (this.#parts.at(-1)?.endS ?? part.startS));
    if (gapS > lengthS(part) / 2) [this.#parts, this.#beganAtItsStart] = [[], false];
    this.#parts.push({ ...part, endedAtMs: performance.now() });
    if (!isLast) return;
    const [parts, isWhole] = [this.#parts, this.#beganAtItsStart];
    [this.#parts, this.#beganAtItsStart] = [[], true];
    if (!isWhole) return;
    const [first] = parts;
    const sum = (/** @type {(own: Segment) => number} */ of) =>
      parts.reduce((total, own) => total + of(own), 0);
    const downloadS = first.downloadS + (performance.now() - first.endedAtMs) / 1000;
    const firstByteS = first.firstByteS ?? 0;
    const sendingS = sum((own) => own.downloadS - (own.firstByteS ?? 0));
    return {
      ...part,
      startS: first.startS,
      sizeBytes: sum((own) => own.sizeBytes),
      downloadS,
      firstByteS,
      encoderWaitS: Math.max(downloadS - firstByteS - sendingS, 0),
    };
  }
}
