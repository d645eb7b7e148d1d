/** dash.js 4 and 5 behind one face. Its public API can neither hold nor abort a download. */

/**
 * @import { Listed, Rung } from "./stream.d.ts"
 * @typedef {Rung & {representation: any}} Offered
 */

// Version 4 has these built into its dropped-frames rule. Version 5 has them in its settings.
const VERSION_4_DROPS = { minimumSampleSize: 375, droppedFramesPercentageThreshold: 0.15 };

/** The video of one period. */
export class PeriodVideo {
  #player;
  #abr;
  #processor;
  #isVersion4;

  /**
   * @param {any} player
   * @param {any} abr Its AbrController.
   * @param {any} processor The period's video StreamProcessor.
   */
  constructor(player, abr, processor) {
    this.#player = player;
    this.#abr = abr;
    this.#processor = processor;
    this.#isVersion4 = !abr.getPossibleVoRepresentations;
  }

  /** @returns {Offered[]} */
  get ladder() {
    const info = this.#processor.getMediaInfo();
    if (!this.#isVersion4) return this.#abr.getPossibleVoRepresentations(info, true).map(rungOf);
    const controller = this.#processor.getRepresentationController();
    return [...info.bitrateList.keys()].map((i) =>
      rungOf(controller.getRepresentationForQuality(i)),
    );
  }

  /**
   * What the application's caps and the player's rule on dropped frames leave.
   * @param {any} droppedFrames Its DroppedFramesHistory.
   * @returns {Offered[]}
   */
  allowed(droppedFrames) {
    const [info, periodId] = [this.#processor.getMediaInfo(), this.#processor.getStreamId()];
    const { rules, additionalAbrRules } = this.#player.getSettings().streaming.abr;
    /** @type {Offered[]} */
    const capped = this.#isVersion4
      ? this.ladder.slice(
          this.#abr.getMinAllowedIndexFor("video", periodId),
          this.#abr.getMaxAllowedIndexFor("video", periodId) + 1,
        )
      : this.#abr.getPossibleVoRepresentationsFilteredBySettings(info, true).map(rungOf);
    const limits = this.#isVersion4
      ? additionalAbrRules.droppedFramesRule && VERSION_4_DROPS
      : rules.droppedFramesRule.active && rules.droppedFramesRule.parameters;
    const history = limits && droppedFrames?.getFrameHistory(periodId);
    const tooHeavy = capped.findIndex(({ id, representation }, place) => {
      const frames = history?.[this.#isVersion4 ? representation.index : id];
      return (
        place > 0 &&
        frames?.totalVideoFrames > limits.minimumSampleSize &&
        frames.droppedVideoFrames / frames.totalVideoFrames >
          limits.droppedFramesPercentageThreshold
      );
    });
    return tooHeavy < 0 ? capped : capped.slice(0, tooHeavy);
  }

  /** @param {number} segmentS */
  bufferTargetS(segmentS) {
    const { stableBufferTime, bufferTimeDefault } = this.#player.getSettings().streaming.buffer;
    if (this.#isVersion4) return stableBufferTime;
    // Version 5 fetches only when the segment would fit below its target.
    return bufferTimeDefault > segmentS ? bufferTimeDefault - segmentS : bufferTimeDefault;
  }

  /** @param {any} representation */
  needsSwitchTo(representation) {
    const current = this.#processor.getRepresentationController().getCurrentRepresentation();
    const maySwitch = this.#abr.canPerformQualitySwitch?.(
      this.#processor.getLastSegment(),
      current,
    );
    return current.id !== representation.id && maySwitch !== false;
  }

  /** @param {any} representation */
  switchTo(representation) {
    const target = this.#isVersion4 ? representation.index : representation;
    const reason = { message: "Linkwise" };
    this.#abr.setPlaybackQuality("video", this.#processor.getStreamInfo(), target, reason);
  }

  /** dash.js then chooses again, for the same segment. */
  abort() {
    this.#processor.getFragmentModel().abortRequests();
  }

  resume() {
    // A period that has been torn down has no stream any more.
    if (this.#processor.getStreamInfo())
      this.#processor.getScheduleController().startScheduleTimer();
  }

  /**
   * @param {any} representation
   * @returns {Listed[] | undefined}
   */
  listing(representation) {
    const controller = this.#processor.getRepresentationController();
    // Only the controller's own copy has the segments of an index that was loaded.
    const { segments } = controller.getRepresentationById?.(representation.id) ?? representation;
    if (!segments) return listedInManifest(representation);
    return segments.map((/** @type {any} */ { presentationStartTime, duration, mediaRange }) => ({
      startS: presentationStartTime,
      endS: presentationStartTime + duration,
      sizeBytes: bytesIn(mediaRange),
    }));
  }
}

/** @param {any} representation */
function rungOf(representation) {
  const { id, bandwidth } = representation;
  return { id: String(id), bitrateKbps: bandwidth / 1000, representation };
}

/** @param {string | undefined} range As in "100-199". */
function bytesIn(range) {
  const [first, last] = String(range).split("-").map(Number);
  return last - first + 1;
}

/**
 * From a SegmentTemplate or a SegmentList, with or without a timeline.
 * @param {any} representation
 */
function listedInManifest({
  adaptation,
  index,
  timescale,
  segmentDuration,
  presentationTimeOffset,
}) {
  /** @type {(node: any, name: string) => any[] | undefined} */
  const children = (node, name) => node?.[`${name}_asArray`] ?? node?.[name];
  const { period } = adaptation;
  const periodNode = children(period.mpd.manifest, "Period")?.[period.index];
  const setNode = children(periodNode, "AdaptationSet")?.[adaptation.index];
  const { SegmentTemplate, SegmentList } = children(setNode, "Representation")?.[index] ?? {};
  const scheme = SegmentTemplate ?? SegmentList;
  const periodEndS = period.start + period.duration;
  if (!scheme || !Number.isFinite(periodEndS)) return;
  const urls = children(scheme, "SegmentURL");
  const runs = children(scheme.SegmentTimeline, "S") ?? [{ d: segmentDuration * timescale, r: -1 }];
  const timeS = (/** @type {number} */ ticks) =>
    period.start + ticks / timescale - presentationTimeOffset;

  /** @type {Listed[]} */
  const listed = [];
  let startS = period.start;
  for (const [place, { t, d, r = 0 }] of runs.entries()) {
    if (!(d > 0)) return;
    if (t !== undefined) startS = timeS(t);
    const lengthS = d / timescale;
    // A negative count repeats the length up to the next run, or to the period's end.
    const untilS = timeS(runs[place + 1]?.t) || periodEndS;
    const count = r < 0 ? Math.ceil((untilS - startS) / lengthS - 0.01) : r + 1;
    for (let made = 0; made < count; made += 1, startS += lengthS) {
      const sizeBytes = bytesIn(urls?.[listed.length]?.mediaRange);
      listed.push({ startS, endS: Math.min(startS + lengthS, periodEndS), sizeBytes });
    }
  }
  return listed.filter(({ startS, endS }) => endS > Math.max(startS, period.start));
}
