// This shader ends every submission, and adds 1 to a count. The host compares that count with its own, to
// notice work that the device has dropped.

@group(0) @binding(1) var<storage, read_write> completed: u32;

@compute @workgroup_size(1)
fn main() {
    completed++;
}
