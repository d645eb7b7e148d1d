// Runs a test's script on one player, and posts what happened. The script sees `words` below.
import { createPlayer, load } from "/players.js";

const realFetch = window.fetch;
/** Calls a method of this frame's own media server. */
const server = async (method, ...given) =>
  (await realFetch(`/${method}`, { method: "POST", body: JSON.stringify(given) })).json();
const { name, playerScript, daemon, script } = await server("describe");
const video = document.querySelector("video");
const seen = { calls: [], decisions: [], rescues: [], warnings: [], errors: [], notes: {} };

window.fetch = async (url, options) => {
  const [, method] = String(url).split("/linkwise.v1.Linkwise/");
  if (!method) return realFetch(url, options);
  const call = { method, request: JSON.parse(options.body) };
  seen.calls.push(call);
  const response = await realFetch(url, options);
  const reply = await response.json();
  call[response.ok ? "reply" : "refusal"] = reply;
  return { ok: response.ok, json: async () => reply };
};
console.warn = (...parts) => {
  if (String(parts[0]).startsWith("Linkwise"))
    seen.warnings.push(parts.map((p) => p?.stack ?? p).join(" "));
};
addEventListener("error", ({ error, message }) => seen.errors.push(error?.stack ?? message));
addEventListener("unhandledrejection", ({ reason }) => {
  if (reason?.stack?.includes("/adapters/")) seen.errors.push(reason.stack);
});

// Stalls are timed here, apart from the adapter's own meter, so that a stock player has them too.
let [stallS, stalledAtMs] = [0, null];
const endStall = () => {
  if (stalledAtMs !== null) stallS += (performance.now() - stalledAtMs) / 1000;
  stalledAtMs = null;
};
video.addEventListener("playing", endStall);
video.addEventListener("waiting", () => {
  if (video.currentTime > 0.3 && !video.seeking) stalledAtMs ??= performance.now();
});

// On a busy machine the page itself falls behind, and tests allow for that in what they time.
let [lagS, tickedAtMs] = [0, performance.now()];
setInterval(() => {
  lagS += Math.max(performance.now() - tickedAtMs - 150, 0) / 1000;
  tickedAtMs = performance.now();
}, 100);

const player = await createPlayer(name, playerScript);
// A busy machine drops frames, for which Shaka would bar a rung that a test expects.
if (player.getConfiguration?.().abr.droppedFrames) player.configure("abr.droppedFrames", false);
const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));
const pick = (byPlayer) => byPlayer[name]?.();
let attachment;

async function until(condition) {
  for (const endMs = performance.now() + 60_000; !(await condition()); await sleep(0.1)) {
    if (performance.now() > endMs) throw new Error(`never came true: ${condition}`);
  }
}

const words = {
  ...{ name, player, video, server, sleep, pick, until, ...seen },
  isStock: !daemon,
  /** The deadline is generous, so that a busy machine does not look like a dead daemon. */
  async attach(deadlineMs = 30_000) {
    if (!daemon) return;
    attachment = (await import(`/adapters/${name}.js`)).attach(player, {
      ...{ url: daemon, deadlineMs },
      onDecision: (decision) => seen.decisions.push(decision),
      onRescue: (rescue) => seen.rescues.push(rescue),
    });
  },
  detach: () => attachment?.detach(),
  load: (stream = "plain", format = name === "hlsjs" ? "m3u8" : "mpd") =>
    load(name, player, video, `/media/${stream}.${format}`),
  async play(...given) {
    await words.attach();
    await words.load(...given);
  },
  setSpeed(speed) {
    video.defaultPlaybackRate = video.playbackRate = speed;
    video.addEventListener("playing", () => (video.playbackRate = speed), { once: true });
  },
  setBuffer: (s) =>
    pick({
      dashjs() {
        // Version 5 stops a segment short of its target.
        const own =
          player.getVersion() < "5" ? { stableBufferTime: s } : { bufferTimeDefault: s + 2 };
        const bufferTimeAtTopQuality = Object.values(own)[0];
        player.updateSettings({ streaming: { buffer: { ...own, bufferTimeAtTopQuality } } });
      },
      hlsjs: () => Object.assign(player.config, { maxBufferLength: s, maxMaxBufferLength: s }),
      shaka: () =>
        player.configure({ streaming: { bufferingGoal: s, updateIntervalSeconds: 0.1 } }),
    }),
  setDashjsAbr: (abr) => player.updateSettings({ streaming: { abr } }),
  buffered: () => (video.buffered.length ? video.buffered.end(video.buffered.length - 1) : 0),
  /** Waits for that many more decisions in a row, and gives their bitrates. */
  async decided(count, byDaemon = true) {
    const first = seen.decisions.length;
    const latest = () => seen.decisions.slice(first).slice(-count);
    await until(() => latest().filter((d) => (d.rungId !== null) === byDaemon).length === count);
    return latest().map(({ bitrateKbps }) => bitrateKbps);
  },
};

try {
  words.setBuffer(60);
  await new (async () => {}).constructor(...Object.keys(words), script)(...Object.values(words));
  endStall();
  await server("close_log");
  words.detach();
  const closings = seen.calls.filter(({ method }) => method === "CloseSession");
  await until(() => closings.every(({ reply, refusal }) => reply ?? refusal));
} catch (error) {
  seen.errors.push(`${error} ${error.stack}`);
}
if (video.error) seen.errors.push(video.error.message);
await server("finish", { ...seen, stallS, lagS, positionS: video.currentTime });
await player.destroy();
