// One playback of the browser benchmark. It posts what a viewer would have seen.
import { createPlayer, load } from "/players.js";

const TICK_S = 0.5;
const { number, name, media, daemon, segmentS, segments } = JSON.parse(
  decodeURIComponent(location.hash.slice(1)),
);
const video = document.querySelector("video");
const seen = { heights: [], buffers_s: [], stall_s: 0, missed: 0, rescues: 0 };

const player = await createPlayer(name);
// All playbacks share one browser, so what it remembers or estimates of "the" link is void.
if (name === "dashjs") {
  player.updateSettings({ streaming: { lastBitrateCachingInfo: { enabled: false } } });
}
if (name === "shaka") player.configure("abr.useNetworkInformation", false);
if (daemon) {
  (await import(`/adapters/${name}.js`)).attach(player, {
    url: daemon,
    onDecision: ({ rungId }) => (seen.missed += rungId === null),
    onRescue: () => (seen.rescues += 1),
  });
}

const askedAtS = performance.now() / 1000;
let [began, frozenS] = [null, 0];
video.addEventListener("playing", () => {
  seen.startup_s ??= performance.now() / 1000 - askedAtS;
});
const watching = setInterval(async () => {
  const [nowS, { currentTime, buffered }] = [performance.now() / 1000, video];
  if (currentTime < 0.3) return;
  began ??= { nowS, currentTime };
  const bufferS = buffered.length ? buffered.end(buffered.length - 1) - currentTime : 0;
  // Chromium sometimes lets the playhead run on over a frozen picture, which is a stall too.
  if (bufferS < -TICK_S / 2) frozenS += TICK_S;
  seen.stall_s = Math.max(nowS - began.nowS - (currentTime - began.currentTime), 0) + frozenS;
  const place = currentTime / segmentS;
  if (place % 1 > 0.4) {
    seen.heights[Math.floor(place)] ??= video.videoHeight;
    seen.buffers_s[Math.floor(place)] ??= bufferS;
  }
  if (place < segments - 0.5) return;
  clearInterval(watching);
  await fetch("/seen", { method: "POST", body: JSON.stringify({ number, ...seen }) });
  player.destroy();
}, TICK_S * 1000);
await load(
  name,
  player,
  video,
  `${media}/media/${name === "hlsjs" ? "master.m3u8" : "manifest.mpd"}`,
);
