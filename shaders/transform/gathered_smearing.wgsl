// This step of the forward transform interpolates the grid at each point p of a box, and windows it:
//     values(p) = window(p) Σ kernel(c - p) grid(c), over the cells c under the kernel.
// The grid is a 3D texture, whose cache suits the rotated reads.

#include kernel
#include live_rows

@group(0) @binding(3) var grid: texture_3d<f32>;
@group(0) @binding(4) var<storage, read_write> values: array<vec2f>;

fn smear(place: Place) -> vec2f {
    let at = (place.cell - params.corner).yxz;
    #for part in PARTS
    let wx${part} = kernel(params.polynomial, place.fraction.x - 4.0 * ${part}, WIDTH.x);
    let wy${part} = kernel(params.polynomial, place.fraction.y - 4.0 * ${part}, WIDTH.y);
    let wz${part} = kernel(params.polynomial, place.fraction.z - 4.0 * ${part}, WIDTH.z);
    #end
    var total = vec2f(0.0);
    #for z in WZ
    {
        var plane = vec2f(0.0);
        #for x in WX
        {
            var strip = vec2f(0.0);
            #for y in WY
            strip += wy${y/4}[${y} % 4] * textureLoad(grid, at + vec3i(${y}, ${x}, ${z}), 0).xy;
            #end
            plane += wx${x/4}[${x} % 4] * strip;
        }
        #end
        total += wz${z/4}[${z} % 4] * plane;
    }
    #end
    return total;
}

fn visit(b: FourierBox, index: vec3u, at: u32) {
    let place = place_of(b.placement, vec3i(index));
    if all(place.cell >= params.corner) && all(place.cell < params.limit) {
        values[at] = smear(place) * window_at(b.window, index);
    }
}
