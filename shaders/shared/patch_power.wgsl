// These functions smooth and average the power of patches' coefficients, which lie as [patch][frequency][x][y].
// A workgroup takes one patch, and FREQUENCY_LANES of its invocations share each frequency. The including
// shader binds `guide`, and has `sides` and `neighbour_weight` among its `params`.

#include index

const FREQUENCIES = 16u;
const FREQUENCY_LANES = 16u;
const LANES = FREQUENCIES * FREQUENCY_LANES;
// This keeps a division by the power of silence finite.
const TINY = 1e-30;

var<workgroup> partial: array<vec2f, LANES>;

fn wavenumbers() -> u32 {
    return params.sides.x * params.sides.y;
}

// Returns the sum over the lanes that share this lane's frequency.
fn frequency_sum(lane: u32, value: vec2f) -> vec2f {
    workgroupBarrier();
    partial[lane] = value;
    workgroupBarrier();
    var sum = vec2f(0.0);
    #for n in 16
    sum += partial[lane / FREQUENCY_LANES * FREQUENCY_LANES + ${n}u];
    #end
    return sum;
}

fn power_at(at: u32) -> f32 {
    return dot(guide[at], guide[at]);
}

// Returns the guide's power around wavenumber k of the patch that starts at `first`. Wavenumbers are periodic,
// and the outermost frequencies stand for their missing neighbours.
fn smoothed(first: u32, frequency: u32, k: u32) -> f32 {
    if params.neighbour_weight == 0.0 {
        return power_at(first + frequency * wavenumbers() + k);
    }
    let steps = vec3u(0u, 1u, 2u) - 1u;
    let planes = first + vec3u(max(frequency, 1u) - 1u, frequency, min(frequency + 1u, FREQUENCIES - 1u)) * wavenumbers();
    let rows = ((k / params.sides.y + steps) & vec3u(params.sides.x - 1u)) * params.sides.y;
    let columns = (k + steps) & vec3u(params.sides.y - 1u);
    let weights = vec3f(params.neighbour_weight, 1.0 - 2.0 * params.neighbour_weight, params.neighbour_weight);
    var sum = 0.0;
    #for tap in 27
    sum += weights[${tap/9}] * weights[${tap/3%3}] * weights[${tap%3}] * power_at(planes[${tap/9}] + rows[${tap/3%3}] + columns[${tap%3}]);
    #end
    return sum;
}

// Each frequency has the mean power of the guide (x), and that of the values (y) if the shader has any.
var<workgroup> means: array<vec2f, FREQUENCIES>;

// Fills `means` from each lane's `sums`, and returns the mean of the guide's smoothed power at this lane's frequency.
fn find_means(lane: u32, sums: vec2f) -> f32 {
    let frequency = lane / FREQUENCY_LANES;
    let mean = frequency_sum(lane, sums) / f32(wavenumbers());
    if lane % FREQUENCY_LANES == 0u {
        means[frequency] = mean;
    }
    workgroupBarrier();
    let around = means[max(frequency, 1u) - 1u].x + means[min(frequency + 1u, FREQUENCIES - 1u)].x;
    return (1.0 - 2.0 * params.neighbour_weight) * mean.x + params.neighbour_weight * around + TINY;
}

// Returns the iterations that cover the wavenumbers. Every lane runs them all, because FXC refuses a
// barrier after a loop that lanes leave at different times.
fn iterations() -> u32 {
    return (wavenumbers() + FREQUENCY_LANES - 1u) / FREQUENCY_LANES;
}
