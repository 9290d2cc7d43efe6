// Has Dawn build a compute pipeline from each WGSL file that is named.
import { readFileSync } from "node:fs";
import { create } from "webgpu";

const gpu = create([]);
const device = await (await gpu.requestAdapter()).requestDevice();

/** @param {string} code @returns {Promise<string | undefined>} */
async function fault(code) {
  device.pushErrorScope("validation");
  device.createComputePipeline({ layout: "auto", compute: { module: device.createShaderModule({ code }) } });
  return (await device.popErrorScope())?.message;
}

let failed = !(await fault("@compute @workgroup_size(1) fn main() { undeclared(); }"));
for (const path of process.argv.slice(2)) {
  const message = await fault(readFileSync(path, "utf8"));
  if (message) {
    console.error(`${path}: ${message}`);
    failed = true;
  }
}
console.log(failed ? "Dawn's check failed" : `Dawn accepts ${process.argv.length - 2} shaders`);
process.exit(failed ? 1 : 0);
