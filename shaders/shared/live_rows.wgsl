// This is the entry point of gathered smearing and of cropping. It calls the including shader's `visit` for
// each live point of a batch of boxes. A task is a box, and the first of its live rows for one workgroup.

#include box
#include index

struct GatherParams {
    // The bound part of the grid starts at the cell `corner`, and serves the kernels that start before `limit`.
    corner: vec3i,
    first_task: u32,
    limit: vec3i,
    task_count: u32,
    polynomial: Polynomial, // cropping does not use it
}

@group(0) @binding(0) var<uniform> params: GatherParams;
@group(0) @binding(1) var<storage, read> boxes: array<FourierBox>;
@group(0) @binding(2) var<storage, read> table: array<vec2u>;

// Several adjacent invocations share a row. Only rows with live points are listed, so few
// lanes idle though most points are dead.
@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    if group_number(group) >= params.task_count {
        return;
    }
    let task = table[params.first_task + group_number(group)];
    let b = boxes[task.x];
    let row_lanes = b.walk.x;
    let end = min(task.y + b.walk.y, b.live_rows_end);
    var entry = task.y + lane / row_lanes;
    if entry >= end {
        return;
    }
    // Both loops test at the bottom, since some drivers otherwise run a masked body once more.
    loop {
        let place = table[entry];
        let row = place.x * b.dims.y + place.y;
        let live = table[b.first_row + row];
        var azimuth = live.x + (lane & (row_lanes - 1u));
        loop {
            if azimuth < live.y {
                visit(b, vec3u(place, azimuth), b.first_value + row * b.dims.z + azimuth);
            }
            azimuth += row_lanes;
            if azimuth >= live.y {
                break;
            }
        }
        entry += 64u / row_lanes;
        if entry >= end {
            break;
        }
    }
}
