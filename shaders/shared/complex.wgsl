// This file has the arithmetic of complex numbers, each of which is a vec2f.

fn mul(a: vec2f, b: vec2f) -> vec2f {
    return vec2f(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}

fn conj(a: vec2f) -> vec2f {
    return vec2f(a.x, -a.y);
}

// Returns sin(πx/2) for x in [-1, 1]. The built-in sin may be wrong in the fourth digit.
fn quarter_sine(x: f32) -> f32 {
    let q = x * x;
    return x * (1.5707964 + q * (-0.6459634 + q * (0.079688475 + q * (-0.00467222 + q * 0.00015081695))));
}

// Returns exp(2πi turns) for turns in [-1/2, 1/2].
fn cis(turns: f32) -> vec2f {
    let x = 4.0 * abs(turns);
    return vec2f(quarter_sine(1.0 - x), sign(turns) * quarter_sine(min(x, 2.0 - x)));
}
