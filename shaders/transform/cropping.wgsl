// This step of the forward transform replaces smearing for boxes on the grid. Each point p of a box lies
// on one cell of the spectrum, so values(p) = window(p) grid(p). A slab of the grid lies as [plane][x][y].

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
