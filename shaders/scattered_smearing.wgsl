// Adjoint transform: scattered smearing, turned into a gather. One invocation owns a block of
// 4 × 4 × 2 grid cells and finds the points whose kernels reach it, so every cell has one writer.
// A block reads each point once for up to 32 cells.

#include box
#include kernel

struct Params {
    polynomial: Polynomial,
    size: vec3u, // of this slab of the grid: rows, padded row length, planes
    first_plane: u32,
    first_tile: u32,
    tiles: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> boxes: array<FourierBox>;
@group(0) @binding(2) var<storage, read> rows: array<vec2u>;
// For each tile five words: its corner, and where in this array its list of boxes starts and ends.
@group(0) @binding(3) var<storage, read> tiles: array<u32>;
@group(0) @binding(4) var<storage, read> values: array<vec2f>;
@group(0) @binding(5) var<storage, read_write> grid: array<vec4f>;

const BLOCK = vec3f(4.0, 4.0, 2.0);
// Points within REACH of CENTRE touch the block. The slack covers rounding.
const CENTRE = 0.5 * (BLOCK + 1.0 - WIDTH);
const REACH = 0.5 * (BLOCK + WIDTH - 1.0) + 0.01;

// One plane of the block: columns are x, rows are y.
struct Plane {
    re: mat4x4f,
    im: mat4x4f,
}

fn outer(y: vec4f, x: vec4f) -> mat4x4f {
    return mat4x4f(y * x.x, y * x.y, y * x.z, y * x.w);
}

fn cells(x: Fixed) -> vec3f {
    return vec3f(x.whole.xyz) + fraction_of(x);
}

// Narrows `span` to the n with |value + n slope| ≤ bound.
fn narrow(span: vec2f, value: f32, slope: f32, bound: f32) -> vec2f {
    let steep = select(slope, 1e-9, abs(slope) < 1e-9);
    let ends = (vec2f(-bound, bound) - value) / steep;
    return vec2f(max(span.x, min(ends.x, ends.y)), min(span.y, max(ends.x, ends.y)));
}

fn whole_numbers(span: vec2f) -> vec2i {
    return vec2i(clamp(vec2f(ceil(span.x), floor(span.y)), vec2f(-1e8), vec2f(1e8)));
}

// A point's position in cells from `corner`.
fn relative(place: Place, corner: vec3i) -> vec3f {
    return vec3f(place.cell - corner) + place.fraction;
}

// The points `first` to `first + more` of a row. They lie at one time frequency, so they are summed
// in one plane, which the caller weights.
fn sum_row(first: u32, more: u32, start: vec2f, per_point: vec2f) -> Plane {
    var sum = Plane();
    var n = 0u;
    loop {
        let value = values[first + n];
        let past = start + f32(n) * per_point;
        let wx = kernel(params.polynomial, past.x, WIDTH.x);
        let wy = kernel(params.polynomial, past.y, WIDTH.y);
        sum = Plane(sum.re + outer(wy, wx * value.x), sum.im + outer(wy, wx * value.y));
        n++;
        if n > more {
            break;
        }
    }
    return sum;
}

fn add_to_grid(at: vec3u, re: vec4f, im: vec4f) {
    if at.x < params.size.x && at.z < params.size.z {
        let cell = ((at.z * params.size.x + at.x) * params.size.y + at.y) / 2u;
        grid[cell] += vec4f(re.x, im.x, re.y, im.y);
        grid[cell + 1u] += vec4f(re.z, im.z, re.w, im.w);
    }
}

@compute @workgroup_size(4, 4, 4)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_id) local: vec3u) {
    let number = group.y * 1024u + group.x;
    if number >= params.tiles {
        return;
    }
    let tile = params.first_tile + 5u * number;
    let at = vec3u(tiles[tile], tiles[tile + 1u], tiles[tile + 2u]) + local.yxz * vec3u(BLOCK);
    let corner = vec3i(at + vec3u(0u, 0u, params.first_plane));
    var lower = Plane();
    var upper = Plane();
    var touched = false;

    let last = tiles[tile + 4u];
    var entry = tiles[tile + 3u];
    // The loops test at the bottom: some drivers run a masked body once more otherwise.
    loop {
        let b = boxes[tiles[entry]];
        let per_radial = cells(b.placement.radial);
        let per_dip = cells(b.placement.dip);
        let per_azimuth = cells(b.placement.azimuth);
        // Indices count from the point nearest to the block, which keeps the floats small.
        let away = vec3f(corner) + CENTRE - cells(b.placement.origin);
        let anchor = vec3i(round(vec3f(dot(b.to_radial, away), dot(b.to_dip, away), dot(b.to_azimuth, away))));
        let offset = relative(place_of(b.placement, anchor), corner) - CENTRE;
        let low = vec3f(-anchor);
        let high = vec3f(vec3i(b.dims) - 1 - anchor);
        let normal = vec2f(per_azimuth.y, -per_azimuth.x);

        let radials = whole_numbers(narrow(vec2f(low.x, high.x), dot(b.to_radial, offset), 1.0, dot(abs(b.to_radial), REACH)));
        // One loop over the rows of all planes, so that lanes stay in step.
        var radial = radials.x - 1;
        var dips = vec2i(1, 0);
        loop {
            if dips.x > dips.y {
                radial++;
                let on_plane = offset + f32(radial) * per_radial;
                let in_time = narrow(vec2f(low.y, high.y), on_plane.z, per_dip.z, REACH.z);
                dips = whole_numbers(narrow(in_time, dot(normal, on_plane.xy), dot(normal, per_dip.xy), dot(abs(normal), REACH.xy)));
            }
            var span = vec2i(1, 0);
            let row = u32(anchor.x + radial) * b.dims.y + u32(anchor.y + dips.x);
            if radial <= radials.y && dips.x <= dips.y {
                let on_row = offset + f32(radial) * per_radial + f32(dips.x) * per_dip;
                let live = vec2f(rows[b.first_row + row]) + vec2f(low.z, low.z - 1.0);
                span = whole_numbers(narrow(narrow(live, on_row.x, per_azimuth.x, REACH.x), on_row.y, per_azimuth.y, REACH.y));
            }
            if span.x <= span.y {
                let first = anchor + vec3i(radial, dips.x, span.x);
                let past = relative(place_of(b.placement, first), corner);
                let sum = sum_row(b.first_value + row * b.dims.z + u32(first.z), u32(span.y - span.x), past.xy, per_azimuth.xy);
                let wz = kernel(params.polynomial, past.z, WIDTH.z);
                lower = Plane(lower.re + sum.re * wz.x, lower.im + sum.im * wz.x);
                upper = Plane(upper.re + sum.re * wz.y, upper.im + sum.im * wz.y);
                touched = true;
            }
            dips.x++;
            if radial > radials.y || (radial == radials.y && dips.x > dips.y) {
                break;
            }
        }
        entry++;
        if entry >= last {
            break;
        }
    }
    if touched && at.y < params.size.y {
        #for x in 4
        add_to_grid(at + vec3u(${x}, 0u, 0u), lower.re[${x}], lower.im[${x}]);
        add_to_grid(at + vec3u(${x}, 0u, 1u), upper.re[${x}], upper.im[${x}]);
        #end
    }
}
