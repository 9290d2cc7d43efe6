// A dispatch has at most 65,535 workgroups along one dimension, so a larger one comes in rows of 1024.
fn group_number(group: vec3u) -> u32 {
    return group.y * 1024u + group.x;
}

// Returns the invocation's number, in a shader whose workgroups have 64 invocations.
fn flat_index(id: vec3u) -> u32 {
    return id.y * 65536u + id.x;
}
