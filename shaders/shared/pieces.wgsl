// This file divides the coefficients of a batch among workgroups, each of which takes one piece of one box.
// The including shader has `first_task` and `task_count` among its `params`.

#include box
#include index

@group(0) @binding(1) var<storage, read> boxes: array<FourierBox>;
@group(0) @binding(2) var<storage, read> table: array<vec2u>;

const LANES = 256u;
const PIECE = ${PIECE}u;

// A box of the batch, and a range of its coefficients.
struct Piece {
    box_number: u32,
    start: u32,
    end: u32,
}

fn piece_of(group: vec3u) -> Piece {
    let task = table[params.first_task + min(group_number(group), params.task_count - 1u)];
    let dims = boxes[task.x].dims;
    let end = min(task.y + PIECE, dims.x * dims.y * dims.z);
    return Piece(task.x, task.y, select(0u, end, group_number(group) < params.task_count));
}
