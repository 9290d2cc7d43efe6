// Adjoint transform: windows the live points of each box, once, before many cells read them.

#include box
#include points

@group(0) @binding(0) var<uniform> params: Walk;
@group(0) @binding(1) var<storage, read> boxes: array<FourierBox>;
@group(0) @binding(2) var<storage, read> rows: array<vec2u>;
@group(0) @binding(3) var<storage, read_write> values: array<vec2f>;

fn visit(b: FourierBox, index: vec3u, at: u32) {
    values[at] *= window_at(b.window, index);
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    walk_points(params, group, lane);
}
