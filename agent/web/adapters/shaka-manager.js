/** @import { Hooks } from "./hooks.js" */

// Far above any link. Shaka drops a download for a switch if the new segment would be in time.
const BOUNDLESS_BITS_PER_S = 1e15;

/**
 * Runs `action` now, or when a running `load` is over. A change of settings can make one fail.
 * @param {any} player
 * @param {() => void} action
 */
export function outsideLoad(player, action) {
  if (!player.getAssetUri() || player.isFullyLoaded()) return action();
  const events = ["loaded", "segmentappended"];
  function run() {
    for (const name of events) player.removeEventListener(name, run);
    action();
  }
  for (const name of events) player.addEventListener(name, run);
}

/**
 * Steers the ABR manager of the source that plays. The manager stays Shaka's own, or the
 * application's: it goes on measuring, and decides whenever no variant is set here.
 */
export class ManagerTap {
  /** @type {any[]} Those that Shaka would mix, and has not barred for errors or dropped frames. */
  variants = [];
  /** Version 4 does not say. */
  isLowLatency = false;
  /** @type {any} */
  steered = null;
  /** @type {() => any} What the manager would choose now. */
  ownChoice = () => null;
  #player;
  #hooks;
  #onProgress;
  #wantsAbort = false;
  /** @type {any} */
  #manager;
  /** @type {(variant: any) => void} */
  #switchTo = () => {};
  /** @type {any} The server's advice, which may cap the bitrate. */
  #cmsd;

  /**
   * @param {any} player
   * @param {Hooks} hooks
   * @param {(request: unknown, bytes: number) => void} onProgress
   */
  constructor(player, hooks, onProgress) {
    this.#player = player;
    this.#hooks = hooks;
    this.#onProgress = onProgress;
    this.#joinRunningManager();
    const makeManager = player.getConfiguration().abrFactory;
    const abrFactory = () => this.#tapOnInit(makeManager());
    player.configure({ abrFactory });
    hooks.onRemove(() => {
      outsideLoad(player, () => {
        const isOurs = player.getConfiguration().abrFactory === abrFactory;
        if (isOurs) player.configure({ abrFactory: makeManager });
      });
    });
  }

  /** By identity, since a preloaded source uses the same ids. */
  isPlaying(/** @type {any} */ stream) {
    return Boolean(stream) && this.variants.some(({ video }) => video === stream);
  }

  /**
   * @param {any} variant Null hands the choice back.
   * @param {{abort?: boolean}} how
   */
  steer(variant, { abort = false } = {}) {
    const wasSteered = this.steered !== null;
    [this.steered, this.#wantsAbort] = [variant, abort && variant !== null];
    // Left alone, Shaka would keep our last variant for up to eight seconds.
    const next = variant ?? (wasSteered && this.ownChoice());
    if (next) this.#switchTo(next);
  }

  /** Lets the manager step down now, if it wants to. That is all the watchdog that Shaka has. */
  allowStepDown() {
    const own = this.ownChoice();
    if (own?.bandwidth < this.steered?.bandwidth) this.steer(null);
  }

  /** The download that `steer` was to abort has ended. */
  endAbort() {
    this.#wantsAbort = false;
  }

  unload() {
    [this.variants, this.steered, this.#wantsAbort] = [[], null, false];
  }

  /** Caps under `abr` are the manager's to enforce. If none fits, the smallest is used. */
  allowedVariants() {
    const { abr } = this.#player.getConfiguration();
    const normal = this.variants.filter(({ video }) => video && !video.fastSwitching);
    const rising = (normal.length ? normal : this.variants).toSorted(
      (a, b) => a.bandwidth - b.bandwidth,
    );
    const serverCap = this.#cmsd?.getMaxBitrate?.() || Infinity;
    const capped = rising.filter(
      (variant) => variant.bandwidth <= serverCap && meets(abr.restrictions, variant),
    );
    const { width, height } = coveringSize(capped, abr, this.#player.getMediaElement());
    const fitting = capped.filter(({ video }) => !(video?.width > width || video?.height > height));
    return fitting.length ? fitting : rising.slice(0, 1);
  }

  /** A manager made before we came is out of reach, but it shows itself when it is configured. */
  #joinRunningManager() {
    const player = this.#player;
    if (!player.getAssetUri()) return;
    const sample = player.getConfiguration().abrFactory();
    const prototype = Object.getPrototypeOf(sample);
    sample.release?.();
    const { configure } = prototype;
    if (!configure) return;
    /** @type {any[]} */
    const found = [];
    prototype.configure = function (/** @type {unknown} */ config) {
      found.push(this);
      return configure.call(this, config);
    };
    try {
      player.configure({});
    } finally {
      prototype.configure = configure;
    }
    const [manager] = found;
    if (!manager) return;
    // The player's callback is out of reach too, so the manager is made to call it.
    this.#tap(manager, () => {
      const { abr } = player.getConfiguration();
      manager.configure({ ...abr, clearBufferSwitch: false });
      manager.trySuggestStreams();
      manager.configure(abr);
    });
  }

  /**
   * A preload makes a manager too, but only the one that plays is given `init`.
   * @param {any} manager
   */
  #tapOnInit(manager) {
    const [hooks, init] = [this.#hooks, manager.init.bind(manager)];
    const isOverruled = hooks.guard(() => Boolean(this.#kept()));
    manager.init = (/** @type {Function} */ callback, /** @type {any[]} */ ...rest) => {
      hooks.guard(() => this.#tap(manager, (variant) => callback(variant)))();
      init((/** @type {any[]} */ ...given) => isOverruled() || callback(...given), ...rest);
    };
    return manager;
  }

  /**
   * @param {any} manager
   * @param {(variant: any) => void} switchTo
   */
  #tap(manager, switchTo) {
    this.#switchTo = switchTo;
    if (this.#manager === manager) return; // Shaka keeps it from one source to the next
    this.#manager = manager;
    /** @type {(name: string, instead: (...given: any[]) => unknown) => (...given: any[]) => any} */
    const tap = (name, instead) =>
      this.#hooks.intercept(manager, name, (...given) =>
        this.#manager === manager ? instead(...given) : undefined,
      );
    this.ownChoice = tap("chooseVariant", () => this.#kept());
    tap("setVariants", (variants, isLowLatency) => {
      [this.variants, this.isLowLatency] = [[...variants], Boolean(isLowLatency)];
    });
    if (manager.setCmsdManager) tap("setCmsdManager", (cmsd) => void (this.#cmsd = cmsd));
    tap("getBandwidthEstimate", () => (this.#wantsAbort ? BOUNDLESS_BITS_PER_S : undefined));
    // Despite its name, this reports progress within a download.
    tap("segmentDownloaded", (_ms, bytes, _maySwitch, request) => this.#onProgress(request, bytes));
  }

  /** Our variant, for as long as it is allowed. */
  #kept() {
    return this.steered && this.allowedVariants().includes(this.steered) ? this.steered : undefined;
  }
}

/**
 * @param {Record<string, number>} restrictions
 * @param {any} variant
 */
function meets(restrictions, { bandwidth, video }) {
  const { width, height, frameRate } = video ?? {};
  const sizes = {
    Bandwidth: bandwidth,
    Width: width,
    Height: height,
    Pixels: width * height,
    FrameRate: frameRate,
  };
  return !Object.entries(sizes).some(
    ([name, size]) => size < restrictions[`min${name}`] || size > restrictions[`max${name}`],
  );
}

/**
 * The smallest picture that fills what is shown, where the settings ask for that cap.
 * @param {any[]} variants
 * @param {any} abr
 * @param {HTMLElement} element
 */
function coveringSize(variants, abr, element) {
  const ratio = abr.ignoreDevicePixelRatio ? 1 : devicePixelRatio;
  const shown = (/** @type {number} */ ofElement, /** @type {number} */ ofScreen) =>
    ratio *
    Math.min(
      abr.restrictToElementSize ? ofElement : Infinity,
      abr.restrictToScreenSize ? ofScreen : Infinity,
    );
  // Reading an element's size makes the browser lay the page out.
  const { clientWidth = 0, clientHeight = 0 } = abr.restrictToElementSize ? element : {};
  const [width, height] = [shown(clientWidth, screen.width), shown(clientHeight, screen.height)];
  const pictures = variants.map(({ video }) => video).sort((a, b) => a?.width - b?.width);
  return pictures.find((own) => own?.width >= width && own?.height >= height) ?? { width, height };
}
