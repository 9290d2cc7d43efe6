// These functions pad, crop or repeat lines on their way through an FFT. The including shader binds
// `source` and `sink`, and its `params` have a LineLayout for each.

// Entry i of a line holds element (first + i) mod len: fewer than `len` entries pad or crop the
// line, and more repeat it.
struct LineLayout {
    line_pitch: u32, // the stride of the outer axis
    pitch: u32, // the stride between a line's entries
    first: u32,
    count: u32,
}

fn entry_of(line: LineLayout, element: u32, len: u32) -> u32 {
    return select(element + len, element, element >= line.first) - line.first;
}

fn load_span(base: u32, element: u32, len: u32) -> vec2f {
    let entry = entry_of(params.source, element, len);
    var value = vec2f(0.0);
    if entry < params.source.count {
        value = source[base + entry * params.source.pitch];
    }
    if entry + len < params.source.count {
        value += source[base + (entry + len) * params.source.pitch];
    }
    return value;
}

#if TEXTURE
alias Start = vec3u;

fn store_entry(start: Start, entry: u32, value: vec2f) {
    textureStore(sink, start + vec3u(0u, entry, 0u), vec4f(value, 0.0, 0.0));
}
#else
alias Start = u32;

fn store_entry(start: Start, entry: u32, value: vec2f) {
    sink[start + entry * params.sink.pitch] = value;
}
#end

fn store_span(start: Start, element: u32, len: u32, value: vec2f) {
    let entry = entry_of(params.sink, element, len);
    if entry < params.sink.count {
        store_entry(start, entry, value);
    }
    if entry + len < params.sink.count {
        store_entry(start, entry + len, value);
    }
}
