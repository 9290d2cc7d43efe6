// This file describes a box, and places its points on the grid: position = origin + Σ index[a] step[a].

#include window

// The coefficients of the smearing kernel, which kernel.wgsl evaluates.
alias Polynomial = array<vec4f, 2>;

// A position in cells as 32.32 fixed point.
struct Fixed {
    whole: vec4i,
    fraction: vec4u,
}

// The position of a box's first point on the grid, and a step along each axis of the box.
struct Placement {
    origin: Fixed,
    radial: Fixed,
    dip: Fixed,
    azimuth: Fixed,
}

struct FourierBox {
    window: Window,
    placement: Placement,
    // The three vectors are the rows of the matrix that takes a step in cells to a step in the box's indices.
    to_radial: vec3f,
    first_value: u32, // where its coefficients start in the batch
    to_dip: vec3f,
    first_row: u32, // where its rows' live ranges start in the table
    to_azimuth: vec3f,
    live_rows_end: u32, // where its list of live rows ends in the table
    dims: vec3u,
    number: u32, // its index in the whole layout
    // Entry a says how many periods of box axis a are crossed along each side of the cube.
    probe_turns: array<vec4f, 3>,
    // In live_rows.wgsl, x invocations (a power of two) share a row, and a workgroup takes y rows.
    walk: vec2u,
}

// The first cell under a point's kernel, and how far the point is past it.
struct Place {
    cell: vec3i,
    fraction: vec3f,
}

const FRACTION_UNIT: f32 = 1.0 / 4294967296.0;
// An f32 holds the top 24 bits of a fraction exactly.
const TWO_TO_24 = 16777216.0;

fn fraction_of(x: Fixed) -> vec3f {
    return vec3f(x.fraction.xyz) * FRACTION_UNIT;
}

fn place_of(p: Placement, index: vec3i) -> Place {
    // Wrapping integers give the exact fraction; floats only have to count the wraps.
    let n = bitcast<vec3u>(index);
    let bits = p.origin.fraction.xyz + n.x * p.radial.fraction.xyz + n.y * p.dip.fraction.xyz + n.z * p.azimuth.fraction.xyz;
    let fraction = vec3f(bits >> vec3u(8u)) * (1.0 / TWO_TO_24);
    let f = vec3f(index);
    let estimate = fraction_of(p.origin) + f.x * fraction_of(p.radial) + f.y * fraction_of(p.dip) + f.z * fraction_of(p.azimuth);
    let whole = p.origin.whole.xyz + index.x * p.radial.whole.xyz + index.y * p.dip.whole.xyz + index.z * p.azimuth.whole.xyz;
    return Place(whole + vec3i(round(estimate - fraction)), fraction);
}
