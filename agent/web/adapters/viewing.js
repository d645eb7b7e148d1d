const canPlay = (/** @type {HTMLMediaElement} */ video) =>
  video.readyState >= video.HAVE_FUTURE_DATA;

/** Start-up, stalls and watch time, measured on the video element and so alike for any player. */
export class ViewingMeter {
  /** @type {number | undefined} */
  startupS;
  /** The viewer's. It is never 0, which is how Shaka halts a video while it buffers. */
  speed;
  #requestedAtMs = performance.now();
  /** @type {"waiting to start" | "playing" | "stalled" | "resting"} */
  #state = "waiting to start";
  #sinceMs = performance.now();
  #watchedS = 0;
  #stallS = 0;
  #listening = new AbortController();

  /**
   * @param {HTMLMediaElement} video
   * @param {{seeking(): void, paceChanged(): void, ended(): void, error(): void}} on
   */
  constructor(video, on) {
    this.video = video;
    this.speed = video.playbackRate || 1;
    // A video that is joined under way has a start-up that was not seen.
    const isJoined = video.played.length > 0 || (!video.paused && canPlay(video));
    if (isJoined) this.#state = video.paused || video.seeking ? "resting" : "playing";
    if (this.#state === "playing" && !canPlay(video)) this.#state = "stalled";
    /** @type {(type: string, listener: () => void) => void} */
    const listen = (type, listener) =>
      video.addEventListener(type, listener, { signal: this.#listening.signal });
    const playing = () => {
      if (!video.playbackRate) return;
      if (!isJoined) this.startupS ??= (performance.now() - this.#requestedAtMs) / 1000;
      this.#enter("playing");
    };
    // Without autoplay, the wait starts when the viewer presses play.
    listen("play", () => {
      if (this.#state === "waiting to start" && !video.autoplay) {
        this.#requestedAtMs = performance.now();
      }
      if (this.#state !== "waiting to start") on.paceChanged();
    });
    listen("playing", playing);
    listen("waiting", () => {
      if (this.#state === "playing" && !video.seeking) this.#enter("stalled");
    });
    listen("pause", () => {
      this.rest();
      if (!video.ended) on.paceChanged();
    });
    listen("ratechange", () => {
      const isHalted = !video.playbackRate;
      if (isHalted && this.#state === "playing" && !video.seeking) this.#enter("stalled");
      if (!video.paused && !video.seeking && canPlay(video)) playing();
      if (isHalted || video.playbackRate === this.speed) return;
      this.speed = video.playbackRate;
      on.paceChanged();
    });
    listen("seeking", () => {
      if (this.#state === "waiting to start") return; // players seek to their first frame
      this.rest();
      on.seeking();
    });
    listen("seeked", () => {
      if (!video.paused && canPlay(video)) playing();
    });
    listen("ended", on.ended);
    listen("error", on.error);
  }

  /** A video that has not started yet may start at any moment, so it does not count. */
  get isPaused() {
    return this.video.paused && this.video.played.length > 0;
  }

  /** Totals so far, a stall in progress included. */
  read() {
    this.#enter(this.#state);
    return { watchedS: this.#watchedS, stallS: this.#stallS };
  }

  /** Until it plays again, time is neither watched nor stalled. */
  rest() {
    this.#enter("resting");
  }

  stop() {
    this.#listening.abort();
  }

  /** @param {"waiting to start" | "playing" | "stalled" | "resting"} state */
  #enter(state) {
    const spentS = (performance.now() - this.#sinceMs) / 1000;
    if (this.#state === "playing") this.#watchedS += spentS;
    if (this.#state === "stalled") this.#stallS += spentS;
    this.#state = state;
    this.#sinceMs = performance.now();
  }
}

/** Tells which downloads the browser's cache answered. */
export class CacheWatch {
  /** @type {Set<string>} */
  #hits = new Set();
  #observer = new PerformanceObserver((list) => this.#note(list.getEntries()));

  constructor() {
    this.#observer.observe({ type: "resource" });
  }

  /** @param {string} url */
  async wasHit(url) {
    // A player may hear of a download just before its timing entry is queued.
    await new Promise((resolve) => {
      const { port1, port2 } = new MessageChannel(); // timers are slowed in hidden tabs
      port1.onmessage = resolve;
      port2.postMessage(null);
    });
    this.#note(this.#observer.takeRecords());
    const hit = this.#hits.has(new URL(url, location.href).href);
    this.#hits.clear();
    return hit;
  }

  stop() {
    this.#observer.disconnect();
  }

  /** @param {PerformanceEntry[]} entries */
  #note(entries) {
    for (const entry of /** @type {PerformanceResourceTiming[]} */ (entries)) {
      if (entry.transferSize === 0 && entry.decodedBodySize > 0) this.#hits.add(entry.name);
    }
  }
}
