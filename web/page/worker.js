// Runs the library off the page's thread, one call at a time.

import { panic } from "./host.js";

/** @typedef {import("./pkg/wavepackets_web.js").Finished} Finished */
/** @typedef {{ start: number[], end: number[] }} Block */
/** @typedef {"original" | "result"} Slot */

const canSuspend = "Suspending" in WebAssembly;
if (!canSuspend) {
  // Only a GPU is ever waited for, so on the CPU the module runs with these in their place.
  Object.assign(WebAssembly, {
    Suspending: function (/** @type {Function} */ call) {
      return call;
    },
    promising: (/** @type {Function} */ call) => async (/** @type {unknown[]} */ ...values) => call(...values),
  });
}
const loaded = import("./pkg/wavepackets_web.js").then(async (library) => {
  await library.default();
  return library;
});

/** @type {Map<Slot, import("./pkg/wavepackets_web.js").Survey>} */
const surveys = new Map();

/**
 * @param {Finished} finished
 * @param {string} stem
 */
function outcomeOf(finished, stem) {
  const { extension, summary, warnings } = finished;
  const bytes = /** @type {Uint8Array<ArrayBuffer>} */ (finished.intoBytes());
  return { file: new File([bytes], `${stem}.${extension}`), summary, warnings };
}

const stemOf = (/** @type {File} */ file) => file.name.replace(/\.[^.]*$/, "");
const indicesOf = (/** @type {Block} */ block) =>
  /** @type {const} */ ([Uint32Array.from(block.start), Uint32Array.from(block.end)]);

export const calls = {
  /** Describes the GPU, or says why there is none. */
  async gpu() {
    const adapter = await navigator.gpu?.requestAdapter({ powerPreference: "high-performance" });
    if (!adapter || !canSuspend) {
      return { lack: adapter ? "JavaScript Promise Integration" : "WebGPU", name: "", isSoftware: false };
    }
    const { vendor, architecture, description, isFallbackAdapter } = adapter.info;
    return { lack: "", name: description || `${vendor} ${architecture}`.trim() || "GPU", isSoftware: isFallbackAdapter };
  },

  async model() {
    return new File([/** @type {Uint8Array<ArrayBuffer>} */ ((await loaded).model())], "modelled.sgy");
  },

  /**
   * @param {Slot} slot
   * @param {File} file
   */
  async open(slot, file) {
    const survey = new (await loaded).Survey(file);
    const { summary, axes, text, warnings } = survey.describe();
    surveys.get(slot)?.free();
    surveys.set(slot, survey);
    return { summary, text, warnings, axes: axes.map(({ name, values }) => ({ name, values })) };
  },

  /**
   * @param {Slot} slot
   * @param {Block} block
   */
  async read(slot, block) {
    return surveys.get(slot)?.read(...indicesOf(block)) ?? new Float32Array();
  },

  /**
   * @param {File} file
   * @param {Block} block
   * @param {boolean} onGpu
   */
  async decompose(file, block, onGpu) {
    await (await loaded).decompose(file, ...indicesOf(block), onGpu);
  },

  /** @param {number} ratio */
  async keep(ratio) {
    return outcomeOf(await (await loaded).keep(ratio), "largest-packets");
  },

  /**
   * @param {File} file
   * @param {number} strength
   * @param {boolean} onGpu
   */
  async denoise(file, strength, onGpu) {
    return outcomeOf(await (await loaded).denoise(file, strength, onGpu), `${stemOf(file)}-denoised`);
  },

  /**
   * @param {File} file
   * @param {number} snr
   */
  async compress(file, snr) {
    return outcomeOf((await loaded).compress(file, snr), `${stemOf(file)}-${snr}dB`);
  },

  /** @param {boolean} mayBeGpu */
  async report(mayBeGpu) {
    return (await loaded).report(mayBeGpu);
  },
};

let turn = Promise.resolve();

onmessage = (/** @type {MessageEvent<{ name: keyof typeof calls, values: unknown[] }>} */ { data }) => {
  turn = turn.then(async () => {
    try {
      postMessage({ result: await Reflect.apply(calls[data.name], calls, data.values) });
    } catch (error) {
      // A trap leaves the module in no known state. Without a panic, its cause is a lack of memory.
      const isFatal = error instanceof WebAssembly.RuntimeError;
      const trap = panic || "this tab has run out of memory; use a smaller file, or the command line";
      postMessage({ error: isFatal ? trap : error instanceof Error ? error.message : String(error), isFatal });
    }
  });
};
