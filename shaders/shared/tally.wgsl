// Each box has a histogram of power, the squared magnitude, with four bins an octave.
const BINS = ${BINS}u;
const FIRST_BIN = ${FIRSTBIN}u;
// Without this many low bits, an f32 is its exponent and two bits of its mantissa, which number its bin.
const BIN_SHIFT = 21u;

fn bin_of(value: vec2f) -> u32 {
    return clamp(bitcast<u32>(dot(value, value)) >> BIN_SHIFT, FIRST_BIN, FIRST_BIN + BINS - 1u) - FIRST_BIN;
}
