import { createPlayer, load } from "./players.js";

// Query: player (dashjs, hlsjs or shaka), daemon (its URL; none for the stock ABR), and dashboard.
const query = new URLSearchParams(location.search);
const page = /** @type {any} */ (window);
const find = (/** @type {string} */ selector) =>
  /** @type {any} */ (document.querySelector(selector));
const video = find("video");

const name = query.get("player") ?? "hlsjs";
page.player = await createPlayer(name);
page.decisions = [];
await page.beforeLoad?.(page.player);

const daemon = query.get("daemon");
if (daemon && /^http:\/\/127\.0\.0\.1:\d+$/.test(daemon)) {
  const { attach } = await import(`./adapters/${name}.js`);
  page.attachment = attach(page.player, {
    url: daemon,
    ...page.adapterOptions,
    onDecision(/** @type {import("../adapters/attach.d.ts").Decision} */ decision) {
      page.decisions.push(decision);
      find("#rung").textContent = decision.bitrateKbps
        ? `Next segment: ${decision.bitrateKbps / 1000} Mbit/s`
        : "The player chooses";
      find("#reason").textContent = decision.reason;
    },
    onRescue(/** @type {import("../adapters/attach.d.ts").Rescue} */ rescue) {
      const line = document.createElement("li");
      const [atS, mbps] = [Math.round(video.currentTime), rescue.bitrateKbps / 1000];
      line.textContent = `Rescue at ${atS} s, down to ${mbps} Mbit/s: ${rescue.reason}`;
      find("#rescues").prepend(line);
    },
  });
  if (query.has("dashboard")) {
    find("iframe").src = daemon;
    video.addEventListener("ended", () => location.reload());
  }
}
load(name, page.player, video, name === "hlsjs" ? "media/master.m3u8" : "media/manifest.mpd");
