// This step is the adjoint of cropping.wgsl: grid(p) += window(p) values(p), for each point p of each box.
//
// A workgroup owns a tile of 16 × 16 × 8 cells, and takes the boxes that reach it in turn. A cell always
// goes to the same invocation, so it has one writer and a fixed order of sums. Adjacent invocations
// take adjacent cells of a row.

#include tiles

@group(0) @binding(5) var<storage, read_write> grid: array<vec2f>;

const TILE = vec3u(16u, 16u, 8u);
const LANES = 64u;

fn paste(b: FourierBox, cell: vec3u) {
    let from_origin = vec3i(cell + vec3u(0u, 0u, params.first_plane)) - b.placement.origin.whole.xyz;
    // A negative index wraps to a large one.
    let index = bitcast<vec3u>(from_origin.zxy);
    if any(index >= b.dims) {
        return;
    }
    let row = index.x * b.dims.y + index.y;
    let live = rows[b.first_row + row];
    if index.z >= live.x && index.z < live.y {
        let value = values[b.first_value + row * b.dims.z + index.z];
        grid[(cell.z * params.size.x + cell.x) * params.size.y + cell.y] += value * window_on_grid(b.window, index);
    }
}

@compute @workgroup_size(LANES)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    if group_number(group) >= params.tile_count {
        return;
    }
    let tile = params.first_tile + 5u * group_number(group);
    let corner = vec3u(tiles[tile], tiles[tile + 1u], tiles[tile + 2u]);
    let cells = TILE.x * TILE.y * min(TILE.z, params.size.z - corner.z);
    for (var entry = tiles[tile + 3u]; entry < tiles[tile + 4u]; entry++) {
        let b = boxes[tiles[entry]];
        for (var n = lane; n < cells; n += LANES) {
            paste(b, corner + vec3u(n / TILE.y % TILE.x, n % TILE.y, n / (TILE.x * TILE.y)));
        }
    }
}
