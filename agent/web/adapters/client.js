import { Daemon } from "./daemon.js";
import { closest, sendable } from "./ladder.js";
import { LiveSteering } from "./live.js";
import { Playback } from "./playback.js";
import { Transfer } from "./rescue.js";
import { CacheWatch, ViewingMeter } from "./viewing.js";

/**
 * @import { Options } from "./attach.d.ts"
 * @import { Hooks } from "./hooks.js"
 * @import { Download, Rung, Segment, Stream } from "./stream.d.ts"
 *
 * @typedef {object} Source Everything that belongs to one loaded video, and ends with it.
 * @property {Playback} playback
 * @property {ViewingMeter} meter
 * @property {LiveSteering} steering
 * @property {Map<unknown, Transfer>} transfers The running downloads, by the player's request.
 * @property {Set<string>} warnings
 * @property {{readStream: () => Stream, segment: Segment}} [latest] Absent after a seek.
 * @property {{ladder: string, reason: string}} [refused]
 *
 * @typedef {object} Plan What the daemon wants for the next download.
 * @property {Rung} rung
 * @property {number} [checkAfterS] From the request, or from `rescuedAtMs`.
 * @property {number} [rescuedAtMs]
 * @property {boolean} [hasBegun]
 */

const NO_REPLY = "no reply was waited for, or none came";

/** Holds the daemon's advice for one player. No method waits past the deadline. */
export class Advisor {
  #daemon;
  #options;
  #playerName;
  #hooks;
  #onChange;
  #cache = new CacheWatch();
  /** @type {Source | null} */
  #source = null;
  /** @type {Plan | null} */
  #plan = null;
  #requestNumber = 0;
  #holds = 0;

  /**
   * @param {string} playerName
   * @param {Options} options
   * @param {Hooks} hooks
   * @param {() => void} onChange Called when a hold ends, or the choice changes between segments.
   */
  constructor(playerName, options, hooks, onChange) {
    this.#playerName = playerName;
    this.#options = options;
    this.#hooks = hooks;
    this.#daemon = new Daemon(options);
    this.#onChange = onChange;
    hooks.listen(window, { pagehide: () => this.#source?.playback.close("ENDING_LEFT") });
    hooks.onRemove(() => {
      this.#cache.stop();
      this.end();
    });
  }

  /** The rung for the next segment. Null leaves it to the player. */
  get choice() {
    return this.#plan?.rung ?? null;
  }

  /** The player should start no video download now: a reply is on its way. */
  get isHolding() {
    return this.#holds > 0;
  }

  /** The player's own watchdog should rest. */
  get isRescuing() {
    return [...(this.#source?.transfers.values() ?? [])].some(({ isWatched }) => isWatched);
  }

  get hasSource() {
    return this.#source !== null;
  }

  /**
   * A source is being loaded, or was loaded before the adapter came.
   * @param {HTMLMediaElement} video
   */
  begin(video) {
    this.end();
    const meter = new ViewingMeter(video, {
      seeking: this.#hooks.guard(() => this.#noteSeek(source)),
      paceChanged: this.#hooks.guard(() => this.#reconsider(source)),
      ended: () => this.finish(),
      error: () => playback.close("ENDING_ERROR"),
    });
    const client = { player: this.#playerName, qoe: this.#options.qoe };
    const playback = new Playback(this.#daemon, meter, client);
    const steering = new LiveSteering(video);
    /** @type {Source} */
    const source = { playback, meter, steering, transfers: new Map(), warnings: new Set() };
    this.#source = source;
  }

  /**
   * The video has played to its end. Adapters pass on their player's word for it too, since the
   * element fires no `ended` when the player pauses it first, or when it halts just short.
   */
  finish() {
    this.#source?.meter.rest();
    this.#source?.playback.close("ENDING_FINISHED");
    if (this.#source) this.#source.latest = undefined;
  }

  end() {
    const source = this.#source;
    if (!source) return;
    source.playback.end();
    source.meter.stop();
    this.forget();
    this.#source = null;
    source.steering.release();
  }

  /** Leaves the next choice and any running download to the player. */
  forget() {
    this.#plan = null;
    this.#requestNumber += 1; // so that a reply on its way is dropped
    for (const transfer of this.#source?.transfers.values() ?? []) transfer.handBack();
  }

  /**
   * Fits the choice to what the player can fetch now, which a new period or cap may have changed.
   * @template {Rung} T
   * @param {T[]} rungs
   * @returns {T | undefined}
   */
  chooseAmong(rungs) {
    const rung = this.#plan && closest(this.#plan.rung, rungs);
    if (this.#plan && rung) this.#plan.rung = { id: rung.id, bitrateKbps: rung.bitrateKbps };
    return rung ?? undefined;
  }

  /**
   * @param {unknown} request The player's own object, which names this download in later calls.
   * @param {Download} download
   */
  started(request, download) {
    const [source, plan] = [this.#source, this.#plan];
    if (!source) return;
    const isFirst = plan && !plan.hasBegun;
    const isPlanned = isFirst && plan.rung.id === download.rungId;
    const transfer = new Transfer(download, isPlanned ? plan.rescuedAtMs : undefined);
    source.transfers.get(request)?.end();
    source.transfers.set(request, transfer);
    if (!isFirst) return;
    plan.hasBegun = true;
    if (!isPlanned) source.playback.missedDecisions += 1;
    else if (source.playback.session?.rescue) {
      transfer.watch(this.#hooks.guard(() => this.#check(source, transfer)));
      transfer.checkIn(plan.checkAfterS && plan.checkAfterS - transfer.leadS);
    }
  }

  /**
   * A download was dropped, by our wish or the player's. One that has already ended is ignored.
   * @param {unknown} request
   */
  aborted(request) {
    const [source, transfer] = [this.#source, this.#takeTransfer(request)];
    if (!source || !transfer || transfer.isStale || source.meter.video.seeking) return;
    source.playback.noteAbandoned(transfer);
    if (transfer.download.rungId === this.choice?.id) this.forget();
  }

  /**
   * The server refused a download.
   * @param {unknown} request
   * @returns {boolean} Whether there is a new choice, which a player without recovery can take.
   */
  failed(request) {
    const [source, transfer] = [this.#source, this.#takeTransfer(request)];
    const stream = source?.latest?.readStream();
    // At a live edge a request can simply be early, whatever its rung.
    if (!source || !transfer || !stream || stream.live) return false;
    const { failedRungs } = source.playback;
    failedRungs.add(transfer.download.rungId);
    if (transfer.download.rungId !== this.choice?.id) return false;
    const rung = closest(this.choice, failedRungs.onOffer(stream));
    this.#plan = rung && rung.id !== this.choice.id ? { ...this.#plan, rung } : null;
    if (this.#plan) this.#plan.hasBegun = false;
    return this.#plan !== null;
  }

  /**
   * A download has arrived, but is only a part of a segment.
   * @param {unknown} request
   */
  arrived(request) {
    this.#takeTransfer(request);
  }

  /**
   * A segment has arrived. When this resolves, `choice` is set for the next one.
   * @param {unknown} request
   * @param {() => Stream} readStream
   * @param {Segment} segment
   */
  async report(request, readStream, segment) {
    const source = this.#source;
    if (!source) return;
    const [atMs, leadS] = [performance.now(), this.#takeTransfer(request)?.leadS ?? 0];
    segment.downloadS += leadS;
    if (segment.firstByteS !== undefined) segment.firstByteS += leadS;
    this.forget();
    source.latest = { readStream, segment };

    const { playback, steering } = source;
    const [stream, number] = [readStream(), this.#requestNumber];
    const whyNot = this.#whyStandBack(source, stream, segment);
    let answer;
    if (whyNot) playback.stepAside();
    else {
      const asked = this.#cache.wasHit(segment.url).then((fromCache) => {
        return this.#ask(source, stream, segment, number, { segment, fromCache, atMs });
      });
      // While the daemon is down the calls go on unawaited, to find out when it is back.
      if (!this.#daemon.isDown && !playback.session?.observeOnly) answer = await this.#hold(asked);
      if (!answer?.rungId && !playback.session?.observeOnly) playback.missedDecisions += 1;
    }
    if (number === this.#requestNumber) {
      this.#adopt(source, stream, answer);
      if (stream.live) steering.follow(stream, segment, answer);
    }
    this.#onChange();
    if (source !== this.#source) return;
    const decision = {
      rungId: this.choice?.id ?? null,
      bitrateKbps: this.choice?.bitrateKbps ?? null,
      targetBufferS: answer?.targetBufferS,
      playbackRate: answer?.playbackRate,
      reason: answer?.reason ?? `the player's own choice: ${whyNot ?? NO_REPLY}`,
    };
    queueMicrotask(() => this.#options.onDecision?.(decision));
  }

  /** @param {Promise<any>} asked */
  async #hold(asked) {
    this.#holds += 1;
    const answer = await this.#daemon.inTime(asked);
    this.#holds -= 1;
    if (answer === undefined) this.#daemon.isDown = true;
    return answer;
  }

  /**
   * @param {Source} source
   * @param {Stream} stream
   * @param {Segment} segment
   */
  #whyStandBack(source, stream, segment) {
    if (stream.isManual) return "the rung was picked by hand";
    if (source.playback.isTooFast) return "the video is playing faster than 4x";
    if (source.refused?.ladder === JSON.stringify(stream.ladder)) return source.refused.reason;
    if (!sendable(stream.ladder.filter(({ id }) => id === segment.rungId)).length) {
      return warnOnce(source, "the stream gives no bitrate, as a lone media playlist does not");
    }
  }

  /**
   * @param {Source} source
   * @param {Parameters<Playback["decide"]>} given
   * @returns {Promise<any>} The reply, or undefined.
   */
  async #ask(source, ...given) {
    const askedAtMs = performance.now();
    try {
      const reply = await source.playback.decide(...given);
      this.#daemon.isDown = performance.now() - askedAtMs > this.#daemon.deadlineMs;
      return reply;
    } catch (/** @type {any} */ error) {
      if (source !== this.#source) return;
      this.#daemon.isDown = true;
      if (error.cause !== "invalid_argument") warnOnce(source, "the daemon does not answer", error);
      else {
        const reason = warnOnce(source, `the daemon refuses this stream (${error.message})`);
        source.refused = { ladder: JSON.stringify(given[0].ladder), reason };
      }
    }
  }

  /**
   * @param {Source} source
   * @param {Stream} stream
   * @param {any} answer
   */
  #adopt({ playback }, stream, answer) {
    const rung = playback.failedRungs.onOffer(stream).find(({ id }) => id === answer?.rungId);
    this.#plan = rung ? { rung, checkAfterS: answer.checkAfterS } : null;
    if (answer?.rungId && !rung) playback.missedDecisions += 1;
  }

  /**
   * The viewer has changed the speed, paused or gone on, so the last advice is out of date.
   * @param {Source} source
   */
  async #reconsider(source) {
    const [plan, { latest, playback }] = [this.#plan, source];
    if (!plan || !latest || playback.session?.opened.live) return;
    if (playback.isTooFast) this.forget();
    else if (plan.hasBegun) for (const transfer of source.transfers.values()) transfer.checkIn(0);
    else if (plan.rescuedAtMs === undefined) {
      const [stream, number] = [latest.readStream(), (this.#requestNumber += 1)];
      if (stream.isManual) return;
      const answer = await this.#hold(this.#ask(source, stream, latest.segment, number));
      if (number === this.#requestNumber && !plan.hasBegun) this.#adopt(source, stream, answer);
    }
    this.#onChange();
  }

  /** @param {Source} source */
  #noteSeek(source) {
    source.playback.seeked = source.steering.wasMoved = true;
    source.latest = undefined;
    for (const transfer of source.transfers.values()) transfer.isStale = true;
    this.forget();
  }

  /**
   * @param {Source} source
   * @param {Transfer} transfer
   */
  async #check(source, transfer) {
    const stream = source.latest?.readStream();
    if (!stream || stream.isManual) return transfer.handBack();
    const asked = source.playback.checkDownload(stream, transfer).catch(() => {});
    const answer = await this.#daemon.inTime(asked);
    if (!transfer.isWatched) return; // it has ended meanwhile
    if (!answer) return transfer.handBack();
    const rung = answer.abandon && stream.ladder.find(({ id }) => id === answer.rungId);
    if (!rung) return transfer.checkIn(answer.checkAfterS);

    transfer.end();
    this.#plan = { rung, checkAfterS: answer.checkAfterS, rescuedAtMs: performance.now() };
    transfer.download.giveUp();
    const rescue = { rungId: rung.id, bitrateKbps: rung.bitrateKbps, reason: answer.reason };
    queueMicrotask(() => this.#options.onRescue?.(rescue));
  }

  /** @param {unknown} request */
  #takeTransfer(request) {
    const transfer = this.#source?.transfers.get(request);
    this.#source?.transfers.delete(request);
    transfer?.end();
    return transfer;
  }
}

/**
 * @param {Source} source
 * @param {string} reason
 * @param {unknown[]} details
 */
function warnOnce({ warnings }, reason, ...details) {
  const message = `Linkwise: ${reason}. The player's own ABR decides.`;
  if (!warnings.has(reason)) console.warn(message, ...details);
  warnings.add(reason);
  return reason;
}
