// This shader takes two of a box's three FFTs in one pass through device memory: the 2D FFT of planes that fit the
// workgroup's memory. A plane is made of the box's rows at one radius, or at one dip.
//
// Each axis takes two stages of decimation in frequency, which leave the two digits of its index exchanged. Only rows
// have dead parts, so they go first in the forward transform and last in the adjoint. Adjacent invocations
// always take adjacent points of a row.
//
// A plane of p q rows that does not fit is shared among p workgroups. Number j makes rows j, j + p, j + 2 p and so on,
// which are the FFT of the q rows  y[m] = Σ x[m + q i] exp(-2πi j (m + q i) / (p q)).

#include staged_fft

// The planes of one workgroup.
struct PlaneTask {
    column_radices: vec2u,
    row_radices: vec2u,
    row_steps: vec2u, // the box's rows from one plane to the next, and from one row of a plane to the next
    live_rows: vec2u, // the range of rows outside which all these planes are zero in the frequency domain
    first_value: u32,
    first_row: u32, // where its rows' live ranges start in the table
    plane_count: u32,
    share: u32, // j
    share_count: u32, // p
}

// A `flip` of -1 conjugates the input and the output, which gives the inverse FFT of the forward transform.
struct BoxFftParams {
    flip: f32,
    task_count: u32,
    first_task: u32,
}

@group(0) @binding(0) var<uniform> params: BoxFftParams;
@group(0) @binding(1) var<storage, read> source: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> sink: array<vec2f>;
@group(0) @binding(3) var<storage, read> table: array<vec2u>;
@group(0) @binding(4) var<storage, read> tasks: array<PlaneTask>;

const LANES = 256u;

// A row or a column in device memory, and the range of its elements that are stored there.
struct Line {
    base: u32,
    stride: u32,
    live: vec2u,
}

// Row m of the workgroup is the plane's row `rows.x + m * rows.y`.
fn line_of(task: PlaneTask, size: vec2u, plane: u32, number: u32, is_row: bool, rows: vec2u) -> Line {
    let row = plane * task.row_steps.x + (rows.x + select(0u, number * rows.y, is_row)) * task.row_steps.y;
    let base = task.first_value + row * size.y + select(number, 0u, is_row);
    let live = select(vec2u(0u, size.x), table[task.first_row + row], is_row);
    return Line(base, select(rows.y * task.row_steps.y * size.y, 1u, is_row), live);
}

fn is_within(range: vec2u, n: u32) -> bool {
    return n >= range.x && n < range.y;
}

@compute @workgroup_size(LANES)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let task = tasks[params.first_task + min(group_number(group), params.task_count - 1u)];
    let plane_count = select(0u, task.plane_count, group_number(group) < params.task_count);
    let size = vec2u(task.column_radices.x * task.column_radices.y, task.row_radices.x * task.row_radices.y);
    let conjugate = vec2f(1.0, params.flip);

    #for s in 4
    #if s
    workgroupBarrier();
    #end
    {
        let is_row = (params.flip < 0.0) == (${s} < 2);
        let radices = select(task.column_radices, task.row_radices, is_row);
        let radix = radices[${s%2}];
        let count = radices[${1-s%2}];
        let lines = select(vec2u(0u, size.y), task.live_rows, is_row);
        let line_count = lines.y - lines.x;
        // These are the strides in the workgroup's memory from line to line, and from element to element.
        let pitch = select(vec2u(1u, size.y), vec2u(size.y, 1u), is_row);
        for (var item = lane; item < plane_count * line_count * count; item += LANES) {
            let plane = divide(item, line_count * count);
            let split = divide(plane.y, select(line_count, count, is_row));
            let number = lines.x + select(split.y, split.x, is_row);
            let j = select(split.x, split.y, is_row);
            #if s/2
            let across = select(task.row_radices, task.column_radices, is_row);
            let digits = divide(number, across.x);
            let start = plane.x * size.x * size.y + (digits.y * across.y + digits.x) * pitch.x;
            #else
            let start = plane.x * size.x * size.y + number * pitch.x;
            #end
            #if s%2
            let slot = start + j * radix * pitch.y;
            let stride = pitch.y;
            #else
            let slot = start + j * pitch.y;
            let stride = count * pitch.y;
            #end

            #if s%2
            #for n in LARGEST
            if ${n}u < radix {
                v${n} = points[banked(slot + ${n}u * stride)];
            }
            #end
            #else
            #if s
            // In the forward transform the dead rows have never been written.
            let written = select(task.live_rows, vec2u(0u, size.y), is_row);
            #for n in LARGEST
            v${n} = vec2f(0.0);
            if is_within(written, j + ${n}u * count) {
                v${n} = points[banked(slot + ${n}u * stride)];
            }
            #end
            #else
            #for n in LARGEST
            v${n} = vec2f(0.0);
            #end
            let turns_per_row = -f32(task.share) / f32(task.share_count * size.x);
            for (var first = 0u; first < task.share_count * size.x; first += size.x) {
                let line = line_of(task, size, plane.x, number, is_row, vec2u(first, 1u));
                let turns = turns_per_row * f32(first + select(j, number, is_row));
                let factor = cis(turns - round(turns));
                #for n in LARGEST
                if is_within(line.live, j + ${n}u * count) {
                    v${n} += mul(source[line.base + (j + ${n}u * count) * line.stride] * conjugate, factor);
                }
                #end
            }
            if task.share > 0u && !is_row {
                twiddle(turns_per_row * f32(count));
            }
            #end
            #end

            butterfly(radix);

            #if s/3
            let line = line_of(task, size, plane.x, number, is_row, vec2u(task.share, task.share_count));
            #for n in LARGEST
            if is_within(line.live, j + ${n}u * count) {
                sink[line.base + (j + ${n}u * count) * line.stride] = v${n} * conjugate;
            }
            #end
            #else
            #if 1-s%2
            twiddle(-f32(j) / f32(radix * count));
            #end
            #for n in LARGEST
            if ${n}u < radix {
                points[banked(slot + ${n}u * stride)] = v${n};
            }
            #end
            #end
        }
    }
    #end
}
