/** The three players behind one face, for the demo, the tests and the benchmark. */

const page = /** @type {any} */ (window);

/**
 * @param {string} name dashjs, hlsjs or shaka.
 * @param {string} script
 */
export async function createPlayer(name, script = `/players/${name}.js`) {
  await new Promise((onload, onerror) =>
    document.head.append(
      Object.assign(document.createElement("script"), { src: script, onload, onerror }),
    ),
  );
  if (name === "dashjs") return page.dashjs.MediaPlayer().create();
  return name === "hlsjs" ? new page.Hls() : new page.shaka.Player();
}

/**
 * @param {string} name
 * @param {any} player
 * @param {HTMLVideoElement} video
 * @param {string} manifest
 */
export async function load(name, player, video, manifest) {
  if (name === "dashjs") {
    player.initialize(video, manifest, true);
  } else if (name === "hlsjs") {
    player.loadSource(manifest);
    player.attachMedia(video);
  } else {
    await player.attach(video);
    await player.load(manifest);
  }
}
