// Drives the page in headless Chromium, and compares it with the native programs. scripts/test_web.sh runs this.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { after, before, test } from "node:test";
import { chromium } from "playwright-core";

const BUILD = process.env.WAVEPACKETS_BUILD;
const GOLDEN = path.resolve("../tests/golden");
const SHAPE = [16, 20, 48];
const WEBGPU = ["--enable-unsafe-webgpu", "--use-webgpu-adapter=swiftshader"];
const MARKUP = "<img src=x onerror=alert(1)>";
const folder = fs.mkdtempSync(path.join(os.tmpdir(), "wavepackets-"));
const at = (name) => path.resolve(folder, name);
let server;
let address;

function native(...words) {
  const flags = ["--backend", "cpu", "--json", "--force", "--quiet"];
  return JSON.parse(execFileSync(`${BUILD}/release/wavepackets`, [...words, ...flags], { cwd: folder, stdio: "pipe" }));
}

function npyHeader(shape) {
  const text = `{'descr': '<f4', 'fortran_order': False, 'shape': (${shape}), }`.padEnd(117) + "\n";
  return Buffer.from(`\x93NUMPY\x01\x00\x76\x00${text}`, "latin1");
}

/** Noisy dipping waves, on inlines from 100 and crosslines from 2000 by 2, from 400 ms. */
function segy() {
  const [nx, ny, nt] = SHAPE;
  const file = Buffer.alloc(3600 + nx * ny * (240 + 4 * nt));
  file.write(`C 1 ${MARKUP}`.padEnd(3200), "latin1");
  [[3216, 4000], [3220, nt], [3224, 5]].forEach(([byte, value]) => file.writeInt16BE(value, byte));
  let state = 1;
  for (let n = 0; n < nx * ny; n++) {
    const [x, y, start] = [Math.floor(n / ny), n % ny, 3600 + n * (240 + 4 * nt)];
    [[108, 400], [114, nt], [116, 4000]].forEach(([byte, value]) => file.writeInt16BE(value, start + byte));
    [[188, 100 + x], [192, 2000 + 2 * y]].forEach(([byte, value]) => file.writeInt32BE(value, start + byte));
    for (let t = 0; t < nt; t++) {
      state = (state * 48271) % 2147483647;
      const sample = Math.sin(0.3 * x - 0.02 * y * y + (Math.PI / 4) * t) + 0.5 * (state / 2147483647 - 0.5);
      file.writeFloatBE(sample, start + 240 + 4 * t);
    }
  }
  return file;
}

before(async () => {
  fs.writeFileSync(at("survey.sgy"), segy());
  const module = `${BUILD}/cross/wasm32-unknown-unknown/web/wavepackets_web.wasm`;
  server = spawn(`${BUILD}/debug/site`, [module, "page", "serve", "0"], { stdio: ["ignore", "pipe", "inherit"] });
  address = String(await once(server.stdout, "data")).match(/http:\S+/)[0];
});

after(() => {
  server.kill();
  fs.rmSync(folder, { recursive: true });
});

/** Runs `body` on the page, which must meet no error of its own and load nothing from elsewhere. */
async function inBrowser(flags, body, workerPrefix = "") {
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-quic", ...flags] });
  try {
    const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"] });
    const faults = [];
    context.on("request", (request) => request.url().replace("blob:", "").startsWith(address) || faults.push(request.url()));
    context.on("weberror", (error) => faults.push(error.error().message));
    context.on("dialog", (dialog) => faults.push(dialog.message()));
    if (workerPrefix) {
      const script = workerPrefix + fs.readFileSync("page/worker.js", "utf8");
      await context.route("**/worker.js", (route) => route.fulfill({ contentType: "text/javascript", body: script }));
    }
    const page = await context.newPage();
    page.setDefaultTimeout(900_000);
    await page.goto(address);
    await page.getByRole("heading", { name: "modelled.sgy" }).or(page.locator("#error:visible")).waitFor();
    await idle(page);
    await body(page);
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}

/** Waits for the page's tasks, and returns its status. */
async function idle(page, error = /^$/) {
  await page.locator("body[aria-busy=false]").waitFor();
  assert.match(await page.textContent("#error"), error);
  return page.textContent("#status");
}

async function open(page, name, error) {
  await page.setInputFiles("#file", at(name));
  await idle(page, error);
}

async function run(page, button, error) {
  await page.click(button);
  return idle(page, error);
}

async function save(page) {
  const [download] = await Promise.all([page.waitForEvent("download"), page.click("#save")]);
  const name = `saved-${download.suggestedFilename()}`;
  await download.saveAs(at(name));
  return name;
}

const picture = (page, id) => page.locator(`#${id}`).evaluate((canvas) => canvas.toDataURL());
const snrIn = (text) => Number(text.match(/SNR ([\d.]+) dB/)[1]);
const assertNear = (found, expected) => assert.ok(Math.abs(found - expected) <= 0.05, `${found} for ${expected}`);

/** Waits until `action` has changed a picture. */
async function changes(page, id, action) {
  const before = await picture(page, id);
  await action();
  for (let tries = 0; (await picture(page, id)) === before; tries++) {
    assert.ok(tries < 600, `${id} has not changed`);
    await page.waitForTimeout(100);
  }
}

async function usesEachControl(page, processor) {
  await page.selectOption("#processor", processor);
  await open(page, "survey.sgy");
  for (const [axis, index, label] of [["crossline", 3, "2006"], ["time (ms)", 10, "440"], ["inline", 5, "105"]]) {
    await changes(page, "original", () => page.getByRole("slider", { name: axis, exact: true }).fill(String(index)));
    assert.equal(await page.locator("#axes label:has(:checked)").textContent(), axis + label);
  }
  await changes(page, "original", () => page.getByRole("radio").last().check());

  native("convert", "survey.sgy", "survey.npy");
  const example = execFileSync(`${BUILD}/release/examples/compress_cube`, ["survey.npy", "cpu", "a.png"], { cwd: folder });
  const [many, few] = String(example).split("\n").filter((line) => line.includes("CR ")).map(snrIn);
  await changes(page, "difference", async () => assertNear(snrIn(await run(page, "#keep")), few));
  await changes(page, "result", () => page.fill("#ratio", "-0.85"));
  assertNear(snrIn(await idle(page)), many);

  await page.fill("#strength", "1.5");
  assert.ok((await run(page, "#denoise")).endsWith(`on the ${processor}`));
  const denoised = await save(page);
  native("denoise", "survey.sgy", "denoised.sgy", "--strength", "1.5");
  assertNear(native("compare", "survey.sgy", denoised).snr_db, native("compare", "survey.sgy", "denoised.sgy").snr_db);
  assert.ok(native("compare", "denoised.sgy", denoised).snr_db > 40);

  await page.fill("#snr", "25");
  const stated = snrIn(await run(page, "#compress"));
  native("decompress", await save(page), "restored.sgy");
  assertNear(stated, native("compress", "survey.sgy", "native.wpk", "--snr", "25").snr_db);
  assertNear(stated, native("compare", "survey.sgy", "restored.sgy").snr_db);
  assert.deepEqual(fs.readFileSync(at("restored.sgy")).subarray(0, 3840), segy().subarray(0, 3840));

  await page.click("#check");
  assert.equal(await run(page, "#stop"), "Stopped");
  await run(page, "#check");
  await page.click("#copy");
  await page.getByRole("button", { name: "Copied" }).waitFor();
  const report = await page.evaluate(() => navigator.clipboard.readText());
  assert.match(report, /cpu +rotated +\d+\.\d+ +\d+\.\d+/);
  return report;
}

/** Opens each golden file, and checks all its samples. */
async function opensGoldenFiles(page) {
  const names = ["v1", "v2"].flatMap((version) => fs.readdirSync(`${GOLDEN}/${version}`).map((name) => `${GOLDEN}/${version}/${name}`));
  for (const name of names.filter((name) => name.endsWith(".wpk"))) {
    await open(page, name);
    assert.equal(await page.textContent("#name"), path.basename(name));
    const expected = name.replace(/wpk$/, "npy");
    native("convert", expected, "expected.raw");
    const bytes = fs.readFileSync(at("expected.raw"));
    const pinned = new Float32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
    // Nulls and absent traces are blank on the page, and are compared as zeros.
    const samples = pinned.map((sample) => (sample === -999.25 || sample > 1e29 ? 0 : sample));
    const peak = samples.reduce((peak, sample) => Math.max(peak, Math.abs(sample)), 0);
    const found = await readWhole(page, fs.readFileSync(name));
    const differing = found.filter((sample, n) => Math.abs((sample || 0) - samples[n]) > 1e-4 * peak);
    // So are the dead and auxiliary traces, of which two files have ten of 40 samples.
    const others = /groups|masked/.test(name) ? 400 : 0;
    assert.ok(found.length === samples.length && differing.every(Number.isNaN) && differing.length <= others, name);
  }
}

/** Reads a file in one of the page's workers. */
function readWhole(page, bytes, name = "a.wpk") {
  return page.evaluate(async ([bytes, name]) => {
    const client = new (await import("./client.js")).Client(() => {});
    const { axes } = await client.call("open", "original", new File([Uint8Array.from(bytes)], name));
    const samples = await client.call("read", "original", { start: [0, 0, 0], end: axes.map((axis) => axis.values.length) });
    client.stop();
    return [...samples];
  }, [[...bytes], name]);
}

/** Drops a .npy file of `shape` on the page. Its lines are all zeros but the last, and share their memory. */
function dropLarge(page, shape) {
  return page.evaluate(([header, [nx, ny, nt]]) => {
    const zeros = new Blob([new Float32Array(ny * nt)]);
    const last = Float32Array.from({ length: ny * nt }, (_, n) => Math.sin(n / 9));
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([Uint8Array.from(header), ...Array(nx - 1).fill(zeros), last], "large.npy"));
    document.dispatchEvent(new DragEvent("drop", { dataTransfer }));
  }, [[...npyHeader(shape)], shape]);
}

test("on WebGPU, each control gives what the native CPU does", () =>
  inBrowser(WEBGPU, async (page) => {
    const report = await usesEachControl(page, "GPU");
    assert.equal(report.match(/ right /g).length, 11, report);
    assert.match(report, /webgpu +grid +\d+\.\d+ +\d+\.\d+/);
    await opensGoldenFiles(page);
  }));

test("without WebGPU, it says so and runs on the CPU", () =>
  inBrowser([], async (page) => {
    assert.match(await page.textContent("#machine"), /no WebGPU, so jobs run on the CPU/);
    assert.match(await usesEachControl(page, "CPU"), /no GPU to check/);
    await opensGoldenFiles(page);
  }, "delete WorkerNavigator.prototype.gpu;"));

test("without Promise Integration, it runs on the CPU too", () =>
  inBrowser(WEBGPU, async (page) => {
    assert.match(await page.textContent("#machine"), /no JavaScript Promise Integration/);
    await open(page, "survey.sgy");
    assert.match(await run(page, "#keep"), /SNR .* on the CPU/);
  }, "delete WebAssembly.Suspending; delete WebAssembly.promising;"));

test("delays, dead traces and nulls are shown and transformed as the jobs see them", () =>
  inBrowser([], async (page) => {
    const [nx, ny, nt] = SHAPE;
    const file = segy();
    const startOf = (n) => 3600 + n * (240 + 4 * nt);
    // Each trace holds the same pulse at 520 ms. Half start ten samples later, one in seven is dead, and a corner has nulls.
    const pulse = (t) => Math.cos(0.9 * (t - 30)) * Math.exp(-(((t - 30) / 4) ** 2));
    const lateOf = (n) => (n % ny < ny / 2 ? 0 : 10);
    const isDead = (n) => n % 7 === 3;
    const isNull = (n) => n < 5 * ny && n % ny < 8;
    for (let n = 0; n < nx * ny; n++) {
      file.writeInt16BE(400 + 4 * lateOf(n), startOf(n) + 108);
      file.writeInt16BE(isDead(n) ? 2 : 1, startOf(n) + 28);
      for (let t = 0; t < nt; t++) {
        const sample = isNull(n) ? -999.25 : pulse(t + lateOf(n)) + 1e-3 * Math.sin(n * t);
        file.writeFloatBE(isDead(n) ? 1e4 * Math.sin(n + t * t) : sample, startOf(n) + 240 + 4 * t);
      }
    }
    const found = await readWhole(page, file, "a.sgy");
    assert.equal(found.length, nx * ny * (nt + 10));
    found.forEach((sample, at) => {
      const [n, t] = [Math.floor(at / (nt + 10)), at % (nt + 10)];
      const isBlank = isDead(n) || isNull(n) || t < lateOf(n) || t >= nt + lateOf(n);
      assert.ok(isBlank ? Number.isNaN(sample) : Math.abs(sample - pulse(t)) < 2e-3, `${n}, ${t}: ${sample}`);
    });
    fs.writeFileSync(at("field.sgy"), file);
    await open(page, "field.sgy");
    await page.fill("#ratio", "0");
    assert.ok(snrIn(await idle(page)) > 15);
    assert.ok(native("info", await save(page)).shape.at(-1) === nt + 10);
  }));

test("a damaged or large file gets the library's message, and a file's words stay text", () =>
  inBrowser([], async (page) => {
    fs.writeFileSync(at("cut.sgy"), segy().subarray(0, 9000));
    await open(page, "cut.sgy", /cut\.sgy is truncated or damaged/);
    const damaged = fs.readFileSync(`${GOLDEN}/v2/cosines_2.wpk`);
    damaged[damaged.length >> 1] ^= 1;
    fs.writeFileSync(at("damaged.wpk"), damaged);
    await open(page, "damaged.wpk");
    assert.match(await page.textContent("#fault"), /is damaged/);
    for (const shape of [[9000, 9000, 1], [2 ** 32 + 2, 1, 1]]) {
      fs.writeFileSync(at("claims.npy"), npyHeader(shape));
      await open(page, "claims.npy", /past the limit|not valid|cannot/);
    }

    // Such a shape has far more cells under its boxes than samples.
    await dropLarge(page, [35_000, 1, 2]);
    await page.getByText("35000 × 1 × 2").waitFor();
    await idle(page);
    assert.match(await run(page, "#keep"), /SNR/);

    // Its last line lies beyond what 32 bits count.
    await dropLarge(page, [1100, 1000, 1000]);
    await page.getByText("1100 × 1000 × 1000").waitFor();
    await idle(page);
    await page.getByRole("slider", { name: "line" }).fill("1099");
    await page.getByText("line1099").waitFor();
    assert.ok(snrIn(await run(page, "#keep")) > 3);
    await run(page, "#denoise", /memory budget of 1024 MiB is too small/);

    fs.writeFileSync(at(`${MARKUP}.sgy`), segy());
    await open(page, `${MARKUP}.sgy`);
    await run(page, "#compress");
    for (const id of ["#name", "#text", "#save"]) {
      assert.ok((await page.textContent(id)).includes(MARKUP), id);
    }
    assert.equal(await page.locator("main img").count(), 0);
  }));
