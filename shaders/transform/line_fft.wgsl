// This shader is the FFT of the middle axis of an array [outer][len][inner], in one pass through device memory:
//     sink[k] = Σ source[n] exp(-2πi n k / len).
// It does the global FFT, the FFTs of patches, and with BOXES those of a batch of boxes.
// With TEXTURE the sink is a texture [outer][len][inner], which saves copying the grid into one.
//
// A workgroup takes as many lines as its own memory holds, through STAGES stages of decimation in
// frequency. The first reads the device's memory and the last writes it, with the digits of its index
// reversed. Radices up to LARGEST are chosen at run time, so one dispatch serves boxes of all sizes.
// Adjacent invocations take adjacent lines of a strided axis, and adjacent elements of a contiguous one.

#include staged_fft

// The FFT of one axis of one array.
struct FftJob {
    len: u32,
    inner: u32,
    line_count: u32,
    lines_per_group: u32,
    radices: vec4u,
    offset: u32, // where the array starts in both buffers
    // A box's line finds its live range at table[first_range + outer * key_pitch + column / key_divisor].
    first_range: u32,
    key_pitch: u32,
    key_divisor: u32,
}

// A `flip` of -1 conjugates the input and the output, which gives the inverse FFT.
#if BOXES
struct BoxFftParams {
    flip: f32,
    task_count: u32,
    first_task: u32,
}

@group(0) @binding(0) var<uniform> params: BoxFftParams;
#else
struct LineFftParams {
    flip: f32,
    task_count: u32,
    first_plane: u32, // where the array starts in a texture
    @align(16) source: LineLayout,
    sink: LineLayout,
    job: FftJob,
}

@group(0) @binding(0) var<uniform> params: LineFftParams;
#end
@group(0) @binding(1) var<storage, read> source: array<vec2f>;
#if TEXTURE
@group(0) @binding(2) var sink: texture_storage_3d<rg32float, write>;
#else
@group(0) @binding(2) var<storage, read_write> sink: array<vec2f>;
#end
#if BOXES
@group(0) @binding(3) var<storage, read> table: array<vec2u>;
@group(0) @binding(4) var<storage, read> jobs: array<FftJob>;
#else
#include spans
#end

const LANES = 128u;

// The start of a line in the source or in the sink, and the range of its elements that are stored there.
struct Line {
    base: u32,
    live: vec2u,
    #if TEXTURE
    texel: vec3u,
    #end
}

fn line_of(job: FftJob, number: u32, in_sink: bool) -> Line {
    let outer = number / job.inner;
    let column = number - outer * job.inner;
    #if BOXES
    // The range applies to whichever buffer is in the frequency domain. A reversed range skips the line.
    let range = table[job.first_range + outer * job.key_pitch + column / job.key_divisor];
    let whole = vec2u(0u, select(job.len, 0u, range.x > range.y));
    return Line(job.offset + outer * job.len * job.inner + column, select(whole, range, in_sink == (params.flip > 0.0)));
    #else
    var line: Line;
    line.base = job.offset + outer * select(params.source.line_pitch, params.sink.line_pitch, in_sink) + column;
    line.live = vec2u(0u, job.len);
    #if TEXTURE
    line.texel = vec3u(column, 0u, params.first_plane + outer);
    #end
    return line;
    #end
}

fn load(job: FftJob, line: Line, element: u32) -> vec2f {
    var value = vec2f(0.0);
    if element >= line.live.x && element < line.live.y {
        #if BOXES
        value = source[line.base + element * job.inner];
        #else
        value = load_span(line.base, element, job.len);
        #end
    }
    return vec2f(value.x, value.y * params.flip);
}

fn store(job: FftJob, line: Line, element: u32, result: vec2f) {
    let value = vec2f(result.x, result.y * params.flip);
    if element >= line.live.x && element < line.live.y {
        #if BOXES
        sink[line.base + element * job.inner] = value;
        #else
        #if TEXTURE
        store_span(line.texel, element, job.len, value);
        #else
        store_span(line.base, element, job.len, value);
        #end
        #end
    }
}

@compute @workgroup_size(LANES)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let number = min(group_number(group), params.task_count - 1u);
    #if BOXES
    let task = table[params.first_task + number];
    let job = jobs[task.x];
    let first_line = task.y;
    #else
    let job = params.job;
    let first_line = number * job.lines_per_group;
    #end
    let line_count = select(0u, min(job.lines_per_group, job.line_count - first_line), group_number(group) < params.task_count);
    let contiguous = job.inner == 1u;
    // These are the strides in the workgroup's memory from line to line, and from element to element.
    let pitch = select(vec2u(1u, line_count), vec2u(job.len, 1u), contiguous);
    // Stage s splits each part of span{s} elements into parts of span{s+1}.
    let span0 = job.len;
    #for s in STAGES
    let span${s+1} = divide(span${s}, job.radices[${s}]).x;
    #end

    #for s in STAGES
    #let last (s+1)/STAGES
    #if s
    workgroupBarrier();
    #end
    {
        let radix = job.radices[${s}];
        #if s*(1-last)
        let count = select(divide(job.len, radix).x, 0u, radix == 1u);
        #else
        let count = divide(job.len, radix).x;
        #end
        let stride = span${s+1} * pitch.y;
        for (var item = lane; item < line_count * count; item += LANES) {
            let split = divide(item, select(line_count, count, contiguous));
            let line_in_group = select(split.y, split.x, contiguous);
            let j = select(split.x, split.y, contiguous);
            #if last
            var digits = vec2u(j, 0u);
            var first = 0u;
            #for earlier in s
            digits = divide(digits.x, job.radices[${earlier}]);
            first += digits.y * span${earlier+1};
            #end
            #else
            let part = divide(j, span${s+1});
            let first = part.x * span${s} + part.y;
            #end
            let slot = line_in_group * pitch.x + first * pitch.y;

            #if s
            #for n in LARGEST
            if ${n}u < radix {
                v${n} = points[banked(slot + ${n}u * stride)];
            }
            #end
            #else
            // An element past the radix lies past the line's end too, and is not read.
            let line = line_of(job, first_line + line_in_group, false);
            #for n in LARGEST
            v${n} = load(job, line, j + ${n}u * count);
            #end
            #end

            butterfly(radix);

            #if last
            let line = line_of(job, first_line + line_in_group, true);
            #for n in LARGEST
            store(job, line, j + ${n}u * count, v${n});
            #end
            #else
            twiddle(-f32(part.y) / f32(span${s}));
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
