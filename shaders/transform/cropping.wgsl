// Forward transform on the grid: each point of a box is one cell of the spectrum, windowed.

#include live_rows

@group(0) @binding(3) var<storage, read> grid: array<vec2f>;
@group(0) @binding(4) var<storage, read_write> values: array<vec2f>;

fn visit(b: FourierBox, index: vec3u, at: u32) {
    let cell = b.placement.origin.whole.xyz + vec3i(index.yzx);
    if cell.z >= params.corner.z && cell.z < params.limit.z {
        let in_slab = ((cell.z - params.corner.z) * params.limit.x + cell.x) * params.limit.y + cell.y;
        values[at] = grid[in_slab] * window_on_grid(b.window, index);
    }
}
