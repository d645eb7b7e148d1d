import { draw } from "./chart.js";

/** @import { Series } from "./chart.js" */

const REFRESH_MS = 1000;
const BUDGET_WINDOW_S = 300;
/** @type {Record<string, [string, string]>} */
const LINK_FIELDS = {
  receive_rate_mbps: ["Receive rate", "Mbit/s"],
  mac_rate_mbps: ["MAC rate", "Mbit/s"],
  prb: ["Resource blocks", ""],
  mcs: ["MCS", ""],
  cqi: ["CQI", ""],
  sinr_db: ["SINR", "dB"],
  rsrp_dbm: ["RSRP", "dBm"],
  rsrq_db: ["RSRQ", "dB"],
  rssi_dbm: ["RSSI", "dBm"],
  phy_rate_mbps: ["Wi-Fi frame rate", "Mbit/s"],
};
/** @type {Record<string, string>} */
const POLICIES = {
  startup: "Start-up choice",
  offline: "Offline policy",
  tuned: "Tuned policy",
  rule: "A rule",
  player: "The player's own",
};

/** @type {number[][]} The daemon's uptime and the tuner's CPU time, both in seconds. */
let cpuReadings = [[0, 0]];

const find = (/** @type {string} */ selector) =>
  /** @type {any} */ (document.querySelector(selector));

/** @type {(tag: string, className: string, ...children: (string | Node)[]) => HTMLElement} */
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function showStatus(/** @type {any} */ status, /** @type {any} */ latest) {
  const [network, tuner] = [status.networks[0], status.tuner];
  const isTuned = network.policy === "POLICY_KIND_TUNED";
  const { bought_qoe: qoe, bought_margin_qoe: margin, bought_offline_qoe: base } = network;
  const signed = (/** @type {number} */ n, digits = 1) => `${n < 0 ? "" : "+"}${n.toFixed(digits)}`;
  cpuReadings = [...cpuReadings, [status.uptime_s, tuner.cpu_s]].filter(
    ([atS], index, all) =>
      atS <= status.uptime_s &&
      (all[index + 1]?.[0] ?? Infinity) > status.uptime_s - BUDGET_WINDOW_S,
  );
  const [thenS, cpuThenS] = cpuReadings[0];
  const used =
    Math.max(tuner.cpu_s - cpuThenS, 0) / Math.max(status.uptime_s - thenS, BUDGET_WINDOW_S);
  const texts = {
    about: [
      status.trial && `trial ${status.trial}`,
      `${status.open_sessions} playing`,
      `${status.decisions} decisions`,
      `version ${status.version}`,
    ]
      .filter(Boolean)
      .join(" · "),
    policy: POLICIES[latest?.policy ?? (isTuned ? "tuned" : "offline")],
    reason: latest?.reason ?? "Ready for a player.",
    stage: `Stage ${network.stage}`,
    network: network.network === "unknown" ? "Tuning" : `Tuning on ${network.network}`,
    explanation: network.explanation,
    gain:
      qoe === undefined
        ? "None yet"
        : base > 0
          ? `${signed((qoe / base) * 100)}% ± ${((margin / base) * 100).toFixed(1)}`
          : `${signed(qoe, 2)} ± ${margin.toFixed(2)} QoE`,
    bought: network.bought,
    changes: `${network.promotions} promotions, ${network.rollbacks} rollbacks`,
    budget: `${(used * 100).toFixed(1)}% of ${Number((tuner.cpu_budget * 100).toFixed(1))}%`,
    activity: `The tuner is ${tuner.activity}.`,
  };
  for (const [id, text] of Object.entries(texts)) find(`#${id}`).textContent = text;
  find("#budget-used").value = used / tuner.cpu_budget;
}

function showRescues(/** @type {any} */ totals) {
  const share = totals.wasted_bytes / (totals.wasted_bytes + totals.segment_bytes || 1);
  const byPlayers = totals.abandoned - totals.rescues;
  find("#rescues").textContent = totals.rescues;
  find("#waste").textContent = totals.abandoned
    ? `${(totals.wasted_bytes / 1e6).toFixed(1)} MB wasted, ${(share * 100).toFixed(1)}% of all.` +
      (byPlayers ? ` Players gave up ${byPlayers} more by their own rules.` : "")
    : "No download has been given up.";
}

/** @param {{ decisions: any[], rescues: any[], window_s: number }} snapshot */
function showPlayback({ decisions, rescues, window_s: windowS }) {
  /** @type {(some: any[], key: string) => number[][]} */
  const points = (some, key) => some.filter((d) => d[key] !== null).map((d) => [d.time_s, d[key]]);
  const sessions = [...new Set(decisions.map((d) => d.session_id))].map((id) =>
    decisions.filter((d) => d.session_id === id),
  );
  /** @type {Record<string, Series[]>} */
  const charts = {
    rates: sessions.flatMap((own) => [
      { kind: "throughput", shape: "dots", points: points(own, "throughput_mbps") },
      { kind: "rung", shape: "steps", points: own.map((d) => [d.time_s, d.bitrate_kbps / 1000]) },
    ]),
    buffer: sessions.flatMap((own) => [
      { kind: "level", shape: "line", points: points(own, "buffer_s") },
      {
        kind: "stall",
        shape: "dots",
        points: own.filter((d) => d.stall_s).map((d) => [d.time_s, 0]),
      },
    ]),
  };
  const rescued = rescues.map((rescue) => [rescue.time_s, rescue.bitrate_kbps / 1000]);
  charts.rates.push({ kind: "rescue", shape: "dots", points: rescued });
  for (const [id, series] of Object.entries(charts)) {
    draw(find(`#${id} svg`), windowS, series, true);
    find(`#${id} .empty`).hidden = decisions.length > 0;
  }
}

function showLink(/** @type {any} */ { link, status, window_s: windowS }) {
  find("#link").replaceChildren();
  for (const [name, [title, unit]] of Object.entries(LINK_FIELDS)) {
    if (!link[name]) continue;
    const value = status.link[name];
    const figure = value === undefined ? "Stale" : `${Number(value.toPrecision(3))} ${unit}`;
    const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
    find("#link").append(
      element("article", "", element("h2", "", title), element("p", "figure", figure), svg),
    );
    svg.dataset.field = name;
  }
  for (const svg of find("#link").querySelectorAll("svg")) {
    draw(svg, windowS, [{ kind: "rung", shape: "line", points: link[svg.dataset.field] }], false);
  }
}

function showEvents(/** @type {any} */ { status, events }) {
  const at = (/** @type {number} */ timeS) => new Date(Date.now() + timeS * 1000).toLocaleString();
  const lines = [
    ...status.sources.map((/** @type {any} */ s) => [s.name, s.problem || "working"]),
    ...(status.store_dropped_rows
      ? [["store", `${status.store_dropped_rows} rows were lost`]]
      : []),
    ...events.map((/** @type {any} */ e) => [e.kind, `${e.detail} (${at(e.time_s)})`]),
  ];
  find("#events").replaceChildren(
    ...lines.map(([title, text]) =>
      element("li", "", element("b", "", title), element("span", "muted", text)),
    ),
    ...(events.length
      ? []
      : [element("li", "muted", "No promotion, rollback or fallback so far.")]),
  );
}

async function refresh() {
  const snapshot = await fetch("/dashboard/snapshot", { signal: AbortSignal.timeout(5000) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  document.body.classList.toggle("offline", !snapshot);
  find("#connection").textContent = snapshot ? "Running" : "The daemon does not answer";
  setTimeout(() => requestAnimationFrame(refresh), REFRESH_MS); // a hidden tab asks for nothing
  if (!snapshot) return;
  showStatus(
    snapshot.status,
    snapshot.status.open_sessions ? snapshot.decisions.at(-1) : undefined,
  );
  showRescues(snapshot.totals);
  showPlayback(snapshot);
  showLink(snapshot);
  showEvents(snapshot);
}

refresh();
