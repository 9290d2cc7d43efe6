// Each box has a histogram of power, the squared magnitude, with four bins an octave.
const BINS = ${BINS}u;
const FIRST_BIN = ${FIRSTBIN}u;
