/** What an adapter does to a player, done so that it cannot break the player and can be undone. */

const ATTACHMENT = Symbol.for("linkwise.attachment");

export class Hooks {
  isRemoved = false;
  /** @type {(() => void)[]} */
  #undo = [];

  /** @param {() => void} undo */
  onRemove(undo) {
    this.#undo.push(undo);
  }

  remove() {
    this.isRemoved = true;
    for (const undo of this.#undo.splice(0).reverse()) {
      try {
        undo();
      } catch {
        // A player that was destroyed first refuses its own API, and has nothing left to undo.
      }
    }
  }

  /**
   * A fault in `action` detaches the adapter, and never reaches the player.
   * @param {(...given: any[]) => any} action
   * @returns {(...given: any[]) => any} It gives undefined after a fault, and once detached.
   */
  guard(action) {
    const giveUp = (/** @type {unknown} */ error) => {
      if (!this.isRemoved) console.warn("Linkwise has left this player to its own ABR.", error);
      this.remove();
    };
    return (...given) => {
      if (this.isRemoved) return;
      try {
        const result = action(...given);
        return result instanceof Promise ? result.catch(giveUp) : result;
      } catch (error) {
        giveUp(error);
      }
    };
  }

  /**
   * @param {any} player
   * @param {Record<string, (...given: any[]) => unknown>} listeners By event name.
   */
  listen(player, listeners) {
    const [on, off] = player.addEventListener
      ? ["addEventListener", "removeEventListener"]
      : ["on", "off"];
    for (const [name, listener] of Object.entries(listeners)) {
      const guarded = this.guard(listener);
      player[on](name, guarded);
      this.onRemove(() => player[off](name, guarded));
    }
  }

  /**
   * Puts `instead` before a method of this one object. If it gives undefined, the method runs.
   * @param {any} owner
   * @param {string} name
   * @param {(...given: any[]) => any} instead
   * @returns {(...given: any[]) => any} The method as it was.
   */
  intercept(owner, name, instead) {
    const [original, guarded] = [owner[name].bind(owner), this.guard(instead)];
    const value = (/** @type {any[]} */ ...given) => guarded(...given) ?? original(...given);
    this.#define(owner, name, { value, writable: true });
    return original;
  }

  /**
   * The same for a property that the object's class defines with a getter.
   * @param {any} owner
   * @param {string} name
   * @param {{read?(own: any): any, beforeWrite?(value: any): void}} taps
   */
  interceptProperty(owner, name, { read = () => {}, beforeWrite = () => {} }) {
    const inherited = Object.getPrototypeOf(owner);
    const [guardedRead, guardedWrite] = [this.guard(read), this.guard(beforeWrite)];
    this.#define(owner, name, {
      get() {
        const own = Reflect.get(inherited, name, owner);
        return guardedRead(own) ?? own;
      },
      set(value) {
        guardedWrite(value);
        Reflect.set(inherited, name, value, owner);
      },
    });
  }

  /**
   * @param {any} owner
   * @param {string} name
   * @param {PropertyDescriptor} descriptor
   */
  #define(owner, name, descriptor) {
    const before = Object.getOwnPropertyDescriptor(owner, name);
    Object.defineProperty(owner, name, { ...descriptor, configurable: true });
    this.onRemove(() => (before ? Object.defineProperty(owner, name, before) : delete owner[name]));
  }
}

/**
 * Runs `connect` if the player is new enough. A player has one attachment: the latest.
 * @param {any} player
 * @param {{name: string, version: string | undefined, oldest: [number, number]}} release
 * @param {(hooks: Hooks) => void} connect
 * @returns {import("./attach.d.ts").Attachment}
 */
export function attachTo(player, { name, version, oldest }, connect) {
  const [major, minor] = (String(version).match(/\d+/g) ?? []).map(Number);
  if (!(major > oldest[0] || (major === oldest[0] && minor >= oldest[1]))) {
    const needed = `${name} ${oldest.join(".")} or later`;
    console.warn(`Linkwise needs ${needed}, and this is ${version}. The player's own ABR decides.`);
    return { detach() {} };
  }
  player[ATTACHMENT]?.detach();
  const hooks = new Hooks();
  hooks.guard(connect)(hooks);
  return (player[ATTACHMENT] = { detach: () => hooks.remove() });
}

/** One of the application's settings, for which a value of ours stands in at times. */
export class BorrowedSetting {
  /** @type {{theirs: unknown, ours: unknown} | null} */
  #loan = null;
  #read;
  #write;

  /**
   * @param {() => unknown} read
   * @param {(value: any) => void} write
   */
  constructor(read, write) {
    this.#read = read;
    this.#write = write;
  }

  get theirs() {
    const now = this.#read();
    return this.#loan && Object.is(now, this.#loan.ours) ? this.#loan.theirs : now;
  }

  /** @param {unknown} ours */
  set(ours) {
    this.#loan = { theirs: this.theirs, ours };
    if (!Object.is(this.#read(), ours)) this.#write(ours);
  }

  /** A value that the application has set since then stays. */
  giveBack() {
    const loan = this.#loan;
    this.#loan = null;
    if (!loan || Object.is(loan.ours, loan.theirs)) return;
    if (Object.is(this.#read(), loan.ours)) this.#write(loan.theirs);
  }
}
