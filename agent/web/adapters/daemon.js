const DEFAULT_DEADLINE_MS = 250;
const GIVE_UP_MS = 2000;

/** The daemon's web port, spoken to in Connect's JSON form. */
export class Daemon {
  /** The last call failed or came late, so no player should wait for the next. */
  isDown = false;
  #url;

  /** @param {import("./attach.d.ts").Options} options */
  constructor(options) {
    this.deadlineMs = options.deadlineMs ?? DEFAULT_DEADLINE_MS;
    this.#url = new URL("/linkwise.v1.Linkwise/", options.url ?? import.meta.url);
    // Brings up the browser's permission prompt, if there is one, before the first segment.
    fetch(new URL("/adapters/client.js", this.#url), { method: "HEAD" }).catch(() => {});
  }

  /**
   * An error's `cause` is its Connect code.
   * @param {string} method
   * @param {object} request
   * @returns {Promise<any>}
   */
  async call(method, request) {
    const response = await fetch(new URL(method, this.#url), {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(request),
      keepalive: method === "CloseSession",
      signal: AbortSignal.timeout(Math.max(GIVE_UP_MS, this.deadlineMs)),
    });
    const reply = await response.json();
    if (!response.ok) throw new Error(reply.message, { cause: reply.code });
    return reply;
  }

  /**
   * @template T
   * @param {Promise<T>} reply
   * @returns {Promise<T | undefined>} Undefined if the deadline passes first.
   */
  inTime(reply) {
    return Promise.race([
      reply,
      new Promise((resolve) => setTimeout(() => resolve(undefined), this.deadlineMs)),
    ]);
  }
}
