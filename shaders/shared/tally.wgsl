// Each box has a histogram of power, the squared magnitude, with four bins an octave.
const BINS = ${BINS}u;
const FIRST_BIN = ${FIRSTBIN}u;
// Without this many low bits, an f32 is its exponent and two bits of its mantissa, which number its bin.
const BIN_SHIFT = 21u;
