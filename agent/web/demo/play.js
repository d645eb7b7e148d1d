// Query: player (dashjs, hlsjs or shaka), daemon (its URL; none for the stock ABR), and dashboard.
const query = new URLSearchParams(location.search);
const page = /** @type {any} */ (window);
const find = (/** @type {string} */ selector) =>
  /** @type {any} */ (document.querySelector(selector));
const video = find("video");

/** @type {Record<string, {create(): any, load(player: any): unknown}>} */
const PLAYERS = {
  dashjs: {
    create: () => page.dashjs.MediaPlayer().create(),
    load: (player) => player.initialize(video, "media/manifest.mpd", true),
  },
  hlsjs: {
    create: () => new page.Hls(),
    load(player) {
      player.loadSource("media/master.m3u8");
      player.attachMedia(video);
    },
  },
  shaka: {
    create: () => new page.shaka.Player(),
    load: (player) => player.attach(video).then(() => player.load("media/manifest.mpd")),
  },
};

const name = query.get("player") ?? "hlsjs";
await new Promise((onload, onerror) =>
  document.head.append(
    Object.assign(document.createElement("script"), { src: `players/${name}.js`, onload, onerror }),
  ),
);
page.player = PLAYERS[name].create();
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
  });
  if (query.has("dashboard")) {
    find("iframe").src = daemon;
    video.addEventListener("ended", () => location.reload());
  }
}
PLAYERS[name].load(page.player);
