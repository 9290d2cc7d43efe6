// These are the inputs of the adjoint's smearing and pasting, in which a workgroup owns one tile of
// the grid. src/backend/gpu/tiles.rs lists the boxes that reach each tile.

#include box
#include index

struct ScatterParams {
    size: vec3u, // the rows, the padded row length and the planes of the bound slab of the grid
    first_plane: u32,
    first_tile: u32, // an index into `tiles`
    tile_count: u32,
    polynomial: Polynomial, // pasting does not use it
}

@group(0) @binding(0) var<uniform> params: ScatterParams;
@group(0) @binding(1) var<storage, read> boxes: array<FourierBox>;
@group(0) @binding(2) var<storage, read> rows: array<vec2u>;
// Each tile has five words: its corner, and where in this array its list of boxes starts and ends.
@group(0) @binding(3) var<storage, read> tiles: array<u32>;
@group(0) @binding(4) var<storage, read> values: array<vec2f>;
