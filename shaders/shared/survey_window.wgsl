// These are the inputs of all three shaders of 5D interpolation, which solve a batch of windows at once.

// One window. Its traces and then its targets are rows of the tables, each padded to a multiple of four.
struct SurveyWindow {
    first_row: u32,
    input_count: u32,
    target_count: u32,
    // These frequency slices are solved.
    first_slice: u32,
    slice_count: u32,
    // Its data and its results start at these indices of `slices`.
    first_datum: u32,
    first_result: u32,
}

struct SolverParams {
    slice: u32,
    mode: u32,
    // These count the columns of the midpoint factor and of the offset factor, in tiles of four.
    midpoint_tiles: u32,
    offset_tiles: u32,
    // src/regularize/problem.rs explains these three constants.
    damping: f32,
    floor: f32,
    spread: f32,
    first_sum: u32, // where the workgroups' sums start in `partial`
    waves: vec4u, // the number of wavenumbers along each coordinate
}

@group(0) @binding(0) var<uniform> params: SolverParams;
@group(0) @binding(1) var<storage, read> windows: array<SurveyWindow>;

fn in_fours(rows: u32) -> u32 {
    return (rows + 3u) / 4u * 4u;
}

// Returns `count` if the window solves the current slice, and otherwise 0.
fn if_live(window: SurveyWindow, count: u32) -> u32 {
    return select(0u, count, params.slice - window.first_slice < window.slice_count);
}
