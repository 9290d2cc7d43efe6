// What the compiled library imports. It runs in a worker, where a file can be read without waiting.

/**
 * Fills as much of `bytes` as `file` has from byte `at` on, and returns how much that is.
 * @param {File} file
 * @param {number} at
 * @param {Uint8Array} bytes
 */
export function readInto(file, at, bytes) {
  const piece = new FileReaderSync().readAsArrayBuffer(file.slice(at, at + bytes.length));
  bytes.set(new Uint8Array(piece));
  return piece.byteLength;
}

/** A progress bar shows no finer steps than this. */
const PROGRESS_STEP = 0.01;
let reported = 0;

/** @param {number} fraction */
export function reportProgress(fraction) {
  if (Math.abs(fraction - reported) >= PROGRESS_STEP) {
    reported = fraction;
    postMessage({ progress: fraction });
  }
}

/** The message of a panic, which the trap that follows it does not carry. */
export let panic = "";

/** @param {string} message */
export function reportPanic(message) {
  panic = message;
}
