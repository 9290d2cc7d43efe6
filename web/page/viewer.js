// The slices of a file and of its result. They have a worker of their own, so they move on while a job runs.

import { Client, Stopped } from "./client.js";
import { element, make, messageOf, say, show } from "./dom.js";
import { draw, numberOf, scaleOf } from "./picture.js";

/** @typedef {import("./worker.js").Block} Block */
/** @typedef {import("./picture.js").Axis} Axis */

const AXES = [0, 1, 2];
/** A slice is cut to this many samples along each side, which is more than a screen shows. */
const MAX_SIDE = 2048;

const sidesOf = (/** @type {Block} */ { start, end }) => AXES.map((c) => end[c] - start[c]);

/** Says why the slice could not be read. That is kept apart from a job's error, since another slice may be sound. */
function showFault(/** @type {string} */ message) {
  say("fault", message);
  show("fault", message !== "");
}

export class Viewer {
  /** Each file gets a worker of its own, so that one which fails to open, or is stopped, leaves the last on show. */
  #client;
  /** @type {Client | undefined} */
  #opening;
  #onProgress;
  /** @type {Axis[]} */
  #axes = [];
  /** The axis that the slice cuts, and the index of the chosen sample along each. */
  #normal = 0;
  position = [0, 0, 0];
  /**
   * The block of the original that the result covers, if there is one.
   * @type {Block | undefined}
   */
  #covered;
  #drawing = Promise.resolve();
  #isQueued = false;

  /** @param {(fraction: number) => void} onProgress */
  constructor(onProgress) {
    this.#onProgress = onProgress;
    this.#client = new Client(onProgress);
    new ResizeObserver(() => this.#redraw()).observe(element("pictures", HTMLElement));
  }

  get shape() {
    return this.#axes.map((axis) => axis.values.length);
  }

  /** Returns the block of these `sides`, or less, that lies around the chosen sample. */
  around(/** @type {number[]} */ sides) {
    const lens = AXES.map((c) => Math.min(sides[c], this.shape[c]));
    const start = AXES.map((c) => Math.max(0, Math.min(this.position[c] - (lens[c] >> 1), this.shape[c] - lens[c])));
    return { start, end: AXES.map((c) => start[c] + lens[c]) };
  }

  /** @param {File} file */
  async open(file) {
    const client = (this.#opening = new Client(this.#onProgress));
    const description = await client.call("open", "original", file).catch((error) => {
      client.stop();
      throw error;
    });
    this.#opening = undefined;
    this.#client.stop();
    await this.#drawing;
    this.#client = client;
    this.#axes = description.axes;
    this.#covered = undefined;
    this.position = this.shape.map((len) => len >> 1);
    this.#normal = Math.max(0, this.shape.indexOf(1));
    const group = element("axes", HTMLFieldSetElement);
    group.children[0].textContent = this.shape.includes(1) ? "Centre on" : "Slice at";
    group.replaceChildren(group.children[0], ...AXES.filter((c) => this.shape[c] > 1).map((c) => this.#control(c)));
    await this.#redraw();
    return description;
  }

  stopOpening() {
    this.#opening?.stop();
  }

  /**
   * @param {File} file
   * @param {Block} covered
   */
  async showResult(file, covered = this.around(this.shape)) {
    this.#covered = undefined;
    await this.#client.call("open", "result", file);
    this.#covered = covered;
    await this.#redraw();
  }

  /** Makes the slider of one axis, and the button that slices across it. */
  #control(/** @type {number} */ c) {
    const { name, values } = this.#axes[c];
    const isSection = this.shape.includes(1);
    const choice = make("input", { type: "radio", name: "normal", checked: c === this.#normal, hidden: isSection });
    const value = make("output", { value: numberOf(values[this.position[c]]) });
    const max = String(values.length - 1);
    const slider = make("input", { type: "range", max, value: String(this.position[c]), ariaLabel: name });
    const choose = () => {
      this.position[c] = slider.valueAsNumber;
      this.#normal = isSection ? this.#normal : c;
      choice.checked = true;
      value.value = numberOf(values[this.position[c]]);
      this.#redraw();
    };
    choice.onchange = choose;
    slider.oninput = choose;
    return make("div", {}, make("label", {}, choice, name, value), slider);
  }

  /** Draws the slices once the last drawing is done. A slider's steps in between are passed over. */
  #redraw() {
    if (!this.#isQueued && this.#axes.length > 0) {
      this.#isQueued = true;
      this.#drawing = this.#drawing.then(() => this.#draw());
    }
    return this.#drawing;
  }

  async #draw() {
    this.#isQueued = false;
    const slice = this.around(AXES.map((c) => (c === this.#normal ? 1 : MAX_SIDE)));
    const axes = AXES.filter((c) => c !== this.#normal).map((c) => {
      return { ...this.#axes[c], values: this.#axes[c].values.subarray(slice.start[c], slice.end[c]) };
    });
    const pictures = element("pictures", HTMLElement);
    const canvases = ["original", "result", "difference"].map((id) => element(id, HTMLCanvasElement));
    pictures.ariaBusy = "true";
    try {
      const original = await this.#client.call("read", "original", slice);
      const found = this.#covered ? await this.#resultIn(slice, this.#covered) : "Run a job below";
      const result = typeof found === "string" ? found : found.map((sample, n) => (Number.isNaN(original[n]) ? NaN : sample));
      const difference = typeof result === "string" ? result : result.map((sample, n) => original[n] - sample);
      const scale = scaleOf(original);
      draw(canvases[0], original, axes, scale);
      draw(canvases[1], result, axes, scale);
      draw(canvases[2], difference, axes, { ...scale, centre: 0 });
      showFault("");
    } catch (error) {
      canvases.forEach((canvas) => draw(canvas, "", axes, { centre: 0, reach: 1 }));
      showFault(error instanceof Stopped ? "" : messageOf(error));
    }
    pictures.ariaBusy = "false";
  }

  /**
   * Returns the samples of the result in a `slice` of the original, with NaN where it has none, or words if it has none at all.
   * @param {Block} slice
   * @param {Block} covered
   */
  async #resultIn(slice, covered) {
    const [nx, ny, nt] = sidesOf(slice);
    const samples = new Float32Array(nx * ny * nt).fill(NaN);
    const start = AXES.map((c) => Math.max(slice.start[c], covered.start[c]));
    const end = AXES.map((c) => Math.min(slice.end[c], covered.end[c]));
    const [rows, columns, len] = sidesOf({ start, end });
    if (Math.min(rows, columns, len) <= 0) {
      return "Outside the transformed block";
    }
    const inResult = (/** @type {number[]} */ corner) => AXES.map((c) => corner[c] - covered.start[c]);
    const known = await this.#client.call("read", "result", { start: inResult(start), end: inResult(end) });
    const [x, y, t] = AXES.map((c) => start[c] - slice.start[c]);
    for (let trace = 0; trace < rows * columns; trace++) {
      const at = ((x + Math.floor(trace / columns)) * ny + y + (trace % columns)) * nt + t;
      samples.set(known.subarray(trace * len, (trace + 1) * len), at);
    }
    return samples;
  }
}
