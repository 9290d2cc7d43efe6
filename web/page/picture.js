// Draws a slice with its axes.

/** @typedef {{ name: string, values: Float64Array }} Axis */
/** @typedef {{ centre: number, reach: number }} Scale */

/** The colours saturate at this fraction of the samples, and so many of them are enough to find it. */
const CLIP = 0.99;
const SAMPLED = 20000;
/** They saturate sooner, at so many times this quantile, if a few traces are far stronger, as beside a source. */
const MAX_RATIO = 4;
const TYPICAL = 0.85;
/** The colours of the lowest amplitude, of the centre and of the highest. */
const BLUE = [24, 72, 140];
const WHITE = [250, 249, 246];
const RED = [168, 32, 28];
/** The pixels to the left of the picture, above it, to its right and below it. */
const MARGINS = { left: 52, top: 6, right: 16, bottom: 34 };
/** Labels along an axis are at least this many pixels apart. */
const LABEL_SPACING = 56;

/**
 * Returns the amplitudes that the colours span: about zero, unless nearly all lie on one side of it.
 * @param {Float32Array} samples
 * @returns {Scale}
 */
export function scaleOf(samples) {
  const step = Math.floor(samples.length / SAMPLED) | 1;
  const sorted = samples.filter((sample, n) => n % step === 0 && Math.abs(sample) > 0).sort();
  const at = (/** @type {number} */ fraction) => sorted[Math.round(fraction * (sorted.length - 1))] ?? 0;
  const [low, high] = [at(1 - CLIP), at(CLIP)];
  const centre = low > 0 || high < 0 ? (low + high) / 2 : 0;
  const reachOf = (/** @type {number} */ fraction) => Math.max(at(fraction) - centre, centre - at(1 - fraction));
  return { centre, reach: Math.min(reachOf(CLIP), MAX_RATIO * reachOf(TYPICAL) || Infinity) || 1 };
}

/**
 * @param {Float32Array} samples
 * @param {number} width
 * @param {Scale} scale
 */
function coloured(samples, width, { centre, reach }) {
  const height = samples.length / width;
  const image = new ImageData(width, height);
  samples.forEach((sample, n) => {
    const level = Math.max(-1, Math.min(1, (sample - centre) / reach));
    const end = level < 0 ? BLUE : RED;
    const at = 4 * ((n % height) * width + Math.floor(n / height));
    for (let c = 0; c < 3; c++) {
      image.data[at + c] = WHITE[c] + Math.abs(level) * (end[c] - WHITE[c]);
    }
    image.data[at + 3] = Number.isNaN(sample) ? 0 : 255;
  });
  const canvas = new OffscreenCanvas(width, height);
  canvas.getContext("2d")?.putImageData(image, 0, 0);
  return canvas;
}

export const numberOf = (/** @type {number} */ value) => String(Number(value.toPrecision(7)));

/**
 * Returns the labels of an axis that is so many pixels long, each with its place. They fall on round numbers if any do.
 * @param {Axis} axis
 * @param {number} pixels
 */
function labelsOf({ values }, pixels) {
  const step = values.length > 1 ? Math.abs(values[1] - values[0]) : 1;
  const least = (step * LABEL_SPACING * values.length) / pixels;
  const decade = 10 ** Math.floor(Math.log10(least));
  const round = decade * ([1, 2, 5].find((factor) => factor * decade >= least) ?? 10);
  const labels = [];
  for (const [n, value] of values.entries()) {
    const nearest = Math.round(value / round) * round;
    const shown = round > step && values.length > 1 ? nearest : value;
    const at = ((n + 0.5 + (shown - value) / (values[1] - values[0] || 1)) / values.length) * pixels;
    const isClear = at - (labels.at(-1)?.at ?? -Infinity) >= 0.8 * LABEL_SPACING;
    if (isClear && (Math.abs(value - nearest) <= step / 2 || values.length === 1)) {
      labels.push({ at, text: numberOf(shown) });
    }
  }
  return labels;
}

/**
 * Draws `samples`, which run down one column after another. NaN stays blank, and words stand in an empty frame.
 * @param {HTMLCanvasElement} canvas
 * @param {Float32Array | string} samples
 * @param {Axis[]} axes The axis that runs across, and the one that runs down.
 * @param {Scale} scale
 */
export function draw(canvas, samples, [across, down], scale) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const width = canvas.clientWidth - MARGINS.left - MARGINS.right;
  const height = canvas.clientHeight - MARGINS.top - MARGINS.bottom;
  const context = canvas.getContext("2d");
  if (!context) {
    return;
  }
  context.scale(devicePixelRatio, devicePixelRatio);
  context.translate(MARGINS.left, MARGINS.top);
  context.fillStyle = context.strokeStyle = getComputedStyle(canvas).color;
  context.font = "11px system-ui, sans-serif";
  context.textAlign = "center";
  context.textBaseline = "middle";
  context.lineWidth = 0.5;
  if (typeof samples !== "string") {
    context.imageSmoothingQuality = "high";
    context.drawImage(coloured(samples, across.values.length, scale), 0, 0, width, height);
  } else {
    context.fillText(samples, width / 2, height / 2);
  }
  context.strokeRect(0, 0, width, height);
  for (const { at, text } of labelsOf(across, width)) {
    context.fillRect(at, height, 1, 4);
    context.fillText(text, at, height + 12);
  }
  context.fillText(across.name, width / 2, height + 26);
  context.textAlign = "right";
  for (const { at, text } of labelsOf(down, height)) {
    context.fillRect(-4, at, 4, 1);
    context.fillText(text, -7, at);
  }
  context.textAlign = "center";
  context.rotate(-Math.PI / 2);
  context.fillText(down.name, -height / 2, 6 - MARGINS.left);
}
