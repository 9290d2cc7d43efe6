// Connects the page's controls to the viewer and to the jobs.

import { Client, Stopped } from "./client.js";
import { element, make, say, show, showError } from "./dom.js";
import { Viewer } from "./viewer.js";

/** @typedef {import("./worker.js").Block} Block */
/** @typedef {{ file: File, summary: string, warnings: string[] }} Outcome */

/** The experiment takes a block of at most this many samples. Its packets then take some 70 MB. */
const BLOCK_SAMPLES = 2 ** 20;
const BUTTONS = ["keep", "denoise", "compress", "check"].map((id) => element(id, HTMLButtonElement));

const progress = element("progress", HTMLProgressElement);
const processor = element("processor", HTMLSelectElement);
const save = element("save", HTMLAnchorElement);
const showProgress = (/** @type {number} */ fraction) => (progress.value = fraction);
const viewer = new Viewer(showProgress);
const jobs = new Client(showProgress);

/** @type {File} */
let file;
/** @type {string[]} */
let fileWarnings = [];
/**
 * The block whose packets the worker holds, and what it is of.
 * @type {{ block: Block, file: File, processor: string } | undefined}
 */
let decomposed;
/** The end of the last task, and the number of tasks that have not ended. */
let lastTask = Promise.resolve();
let taskCount = 0;
/** Stop counts this up, which drops the tasks that wait. */
let stops = 0;
/** What the last task that was asked for does. */
let lastDoing = "";

/**
 * Shows a slider's value beside it, and returns a function that reads it.
 * @param {string} id
 * @param {(position: number) => number} valueAt
 */
function slider(id, valueAt = (position) => position) {
  const input = element(id, HTMLInputElement);
  const read = () => valueAt(input.valueAsNumber);
  input.oninput = () => say(`${id}-value`, String(read()));
  say(`${id}-value`, String(read()));
  return read;
}

const ratio = slider("ratio", (exponent) => Number((10 ** exponent).toPrecision(2)));
const strength = slider("strength");
const snr = slider("snr");

/** @param {boolean} isBusy */
function showBusy(isBusy) {
  document.body.ariaBusy = String(isBusy);
  BUTTONS.forEach((button) => (button.disabled = isBusy || !file));
  show("progress", isBusy);
  show("stop", isBusy);
  progress.removeAttribute("value");
}

/**
 * Runs `work` after any other task, and shows the words that it returns.
 * @param {string} doing
 * @param {() => Promise<string>} work
 */
function task(doing, work) {
  taskCount++;
  lastDoing = doing;
  showBusy(true);
  const stopsBefore = stops;
  lastTask = lastTask.then(async () => {
    showError();
    say("status", `${doing}…`);
    try {
      say("status", stops === stopsBefore ? await work() : "Stopped");
    } catch (error) {
      say("status", error instanceof Stopped ? "Stopped" : "");
      showError(error instanceof Stopped ? "" : error);
      element("error", HTMLElement).scrollIntoView({ block: "nearest" });
    }
    showBusy(--taskCount > 0);
  });
}

/** @param {string[]} warnings */
function showWarnings(warnings) {
  element("warnings", HTMLElement).replaceChildren(...[...new Set(warnings)].map((text) => make("li", {}, text)));
}

/**
 * Runs a job, shows its result, and offers that as a file.
 * @param {string} doing
 * @param {() => Promise<Outcome & { block?: Block }>} work
 * @param {string} where
 */
function job(doing, work, where = processor.value) {
  // On a narrow screen the controls lie far below the progress, the result and any error.
  element("outcome", HTMLElement).scrollIntoView({ block: "nearest" });
  task(doing, async () => {
    const start = performance.now();
    const outcome = await work();
    const seconds = (performance.now() - start) / 1000;
    await viewer.showResult(outcome.file, outcome.block);
    showWarnings([...fileWarnings, ...outcome.warnings]);
    URL.revokeObjectURL(save.href);
    save.href = URL.createObjectURL(outcome.file);
    save.download = outcome.file.name;
    save.textContent = `Save ${outcome.file.name}`;
    save.hidden = false;
    return `${outcome.summary}; ${seconds.toFixed(1)} s on the ${where}`;
  });
}

/** @param {() => Promise<File>} get */
function open(get) {
  task("Reading the headers", async () => {
    const opened = await get();
    const { summary, text, warnings } = await viewer.open(opened);
    file = opened;
    fileWarnings = warnings;
    say("name", file.name);
    say("description", summary);
    say("text", text);
    show("header", text.trim() !== "");
    showWarnings(warnings);
    save.hidden = true;
    return "";
  });
}

function stop() {
  stops++;
  jobs.stop();
  viewer.stopOpening();
}

/** @param {FileList | null | undefined} files */
function openFirst(files) {
  const chosen = files?.[0];
  if (chosen) {
    stop();
    open(async () => chosen);
  }
}

/** Returns the largest block around the slice that the experiment takes. */
function experimentBlock() {
  const sides = viewer.shape;
  while (sides[0] * sides[1] * sides[2] > BLOCK_SAMPLES) {
    const longest = sides.indexOf(Math.max(...sides));
    sides[longest] = Math.floor(0.95 * sides[longest]);
  }
  return viewer.around(sides);
}

async function keepLargest() {
  const holds = (/** @type {Block} */ { start, end }) => viewer.position.every((at, c) => start[c] <= at && at < end[c]);
  if (!jobs.isRunning || decomposed?.file !== file || decomposed.processor !== processor.value || !holds(decomposed.block)) {
    const wanted = { block: experimentBlock(), file, processor: processor.value };
    decomposed = undefined;
    await jobs.call("decompose", file, wanted.block, wanted.processor === "GPU");
    decomposed = wanted;
  }
  return { ...(await jobs.call("keep", ratio())), block: decomposed.block };
}

function denoise() {
  decomposed = undefined;
  return jobs.call("denoise", file, strength(), processor.value === "GPU");
}

function compress() {
  decomposed = undefined;
  return jobs.call("compress", file, snr());
}

async function check() {
  const gpu = await jobs.call("gpu");
  const report = await jobs.call("report", !gpu.lack);
  say("report", `${report}\n${gpu.name}\n${navigator.userAgent}\n`);
  say("copy", "Copy");
  show("report-card", true);
  element("report-card", HTMLElement).scrollIntoView({ block: "nearest" });
  return report.includes("WRONG") ? "This GPU gives wrong results: run on the CPU, and please send us the report" : "The report is below";
}

async function copyReport() {
  const report = element("report", HTMLElement);
  // If the browser keeps the clipboard to itself, the text is at least selected.
  getSelection()?.selectAllChildren(report);
  await navigator.clipboard.writeText(report.textContent ?? "");
  say("copy", "Copied");
}

async function describeMachine() {
  const { lack, name, isSoftware } = await jobs.call("gpu");
  processor.replaceChildren(...(lack ? [] : [new Option(`GPU: ${name}`, "GPU")]), new Option("CPU", "CPU"));
  processor.value = lack || isSoftware ? "CPU" : "GPU";
  const withGpu = isSoftware ? "WebGPU is emulated here, so the CPU is faster." : "Jobs run on this GPU, through WebGPU.";
  say("machine", lack ? `This browser offers no ${lack}, so jobs run on the CPU.` : withGpu);
}

showBusy(true);
await describeMachine().catch(showError);

const picker = element("file", HTMLInputElement);
element("open", HTMLElement).onclick = () => picker.click();
picker.onchange = () => {
  openFirst(picker.files);
  picker.value = "";
};
document.ondragover = (event) => {
  event.preventDefault();
  document.body.classList.add("dropping");
};
document.ondragleave = () => document.body.classList.remove("dropping");
document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.remove("dropping");
  openFirst(event.dataTransfer?.files);
};
element("keep", HTMLElement).onclick = () => job("Transforming", keepLargest);
element("ratio", HTMLElement).onchange = () => {
  // A transform that is waiting will read the slider when its turn comes, and another job's result is not to be replaced.
  if (taskCount === 0 || (taskCount === 1 && lastDoing === "Transforming")) {
    job("Transforming", keepLargest);
  }
};
element("denoise", HTMLElement).onclick = () => job("Denoising", denoise);
element("compress", HTMLElement).onclick = () => job("Compressing", compress, "CPU");
element("check", HTMLElement).onclick = () => task("Checking and timing", check);
element("copy", HTMLElement).onclick = () => copyReport().catch(showError);
element("stop", HTMLElement).onclick = stop;

open(() => jobs.call("model"));
