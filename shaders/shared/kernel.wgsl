// The smearing kernel is a product over the axes of Σ polynomial[n] uⁿ⁺¹, where u = max(1 - (2d / width)², 0)
// at a distance of d cells.

#include box

const WIDTH = vec3f(${WX}, ${WY}, ${WZ});

// Returns the kernel at four cells that lie this far `beyond` a point's position.
fn kernel_at(polynomial: Polynomial, beyond: vec4f, width: f32) -> vec4f {
    let d = beyond * (2.0 / width) + (2.0 / width - 1.0);
    let u = max(1.0 - d * d, vec4f(0.0));
    var sum = vec4f(0.0);
    #for n in DEGREE
    sum = (sum + polynomial[(${DEGREE} - 1 - ${n}) / 4][(${DEGREE} - 1 - ${n}) % 4]) * u;
    #end
    return sum;
}

// Returns the kernel at four consecutive cells, for a point `past` cells beyond the position whose kernel
// starts at the first of them.
fn kernel(polynomial: Polynomial, past: f32, width: f32) -> vec4f {
    return kernel_at(polynomial, vec4f(0.0, 1.0, 2.0, 3.0) - past, width);
}
