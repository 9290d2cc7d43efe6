// Kernels over a flat range run 64 invocations a workgroup and 1024 workgroups a row, because a
// dispatch has at most 65,535 workgroups along one dimension.
fn flat_index(id: vec3u) -> u32 {
    return id.y * 65536u + id.x;
}
