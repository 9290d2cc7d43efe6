// These functions serve the FFTs whose stages pass their points on through workgroup memory.

#include butterfly
#include index

var<workgroup> points: array<vec2f, ${POINTS}>;

// Returns the quotient and the remainder of two small numbers. No GPU divides integers in hardware.
fn divide(n: u32, by: u32) -> vec2u {
    let quotient = u32((f32(n) + 0.5) / f32(by));
    return vec2u(quotient, n - quotient * by);
}

// Spreads strides that are powers of two over the banks of the workgroup's memory.
fn banked(slot: u32) -> u32 {
    return slot ^ ((slot >> 4u) & 15u);
}

fn butterfly(radix: u32) {
    switch radix {
        #for r in LARGEST+1
        #if STEPS[r]
        case ${r}u: {
            butterfly${r}();
        }
        #end
        #end
        default: {}
    }
}
