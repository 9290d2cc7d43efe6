// Calls a worker as if it were a set of async functions.

/** @typedef {typeof import("./worker.js").calls} Calls */
/** @typedef {{ progress?: number, result?: unknown, error?: string, isFatal?: boolean }} Reply */

/** The error of a call whose worker was stopped. */
export class Stopped extends Error {}

export class Client {
  /** @type {Worker | undefined} */
  #worker;
  /** @type {{ resolve: (result: never) => void, reject: (error: Error) => void }[]} */
  #waiting = [];
  #onProgress;

  /** @param {(fraction: number) => void} onProgress */
  constructor(onProgress) {
    this.#onProgress = onProgress;
  }

  /** Whether the worker still holds what earlier calls have left in it. */
  get isRunning() {
    return this.#worker !== undefined;
  }

  /**
   * @template {keyof Calls} Name
   * @param {Name} name
   * @param {Parameters<Calls[Name]>} values
   * @returns {Promise<Awaited<ReturnType<Calls[Name]>>>}
   */
  call(name, ...values) {
    (this.#worker ??= this.#start()).postMessage({ name, values });
    return new Promise((resolve, reject) => this.#waiting.push({ resolve, reject }));
  }

  /** Ends the worker at once, which also frees all its memory. The next call starts another. */
  stop(/** @type {Error} */ reason = new Stopped()) {
    this.#worker?.terminate();
    this.#worker = undefined;
    this.#waiting.splice(0).forEach(({ reject }) => reject(reason));
  }

  #start() {
    const worker = new Worker(new URL("worker.js", import.meta.url), { type: "module" });
    worker.onerror = () => this.stop(new Error("the library could not be loaded; reload the page"));
    worker.onmessage = (/** @type {MessageEvent<Reply>} */ { data }) => {
      if (worker !== this.#worker) {
        return;
      } else if (data.progress !== undefined) {
        this.#onProgress(data.progress);
      } else if (data.isFatal) {
        this.stop(new Error(data.error));
      } else if (data.error !== undefined) {
        this.#waiting.shift()?.reject(new Error(data.error));
      } else {
        this.#waiting.shift()?.resolve(/** @type {never} */ (data.result));
      }
    };
    return worker;
  }
}
