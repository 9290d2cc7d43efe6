// This file sums a value over a workgroup of LANES invocations, in a fixed order.

var<workgroup> partial_sums: array<vec4f, ${LANES}>;

// Returns the sum to every invocation.
fn workgroup_sum(lane: u32, value: vec4f) -> vec4f {
    workgroupBarrier();
    partial_sums[lane] = value;
    workgroupBarrier();
    if lane < 16u {
        var sum = vec4f(0.0);
        #for n in LANES/16
        sum += partial_sums[lane + 16u * ${n}u];
        #end
        partial_sums[lane] = sum;
    }
    workgroupBarrier();
    var total = vec4f(0.0);
    #for n in 16
    total += partial_sums[${n}];
    #end
    return total;
}
