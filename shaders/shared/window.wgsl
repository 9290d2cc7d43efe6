// A box's window is a product of smooth steps in radius, dip and azimuth, as in src/tiling/window.rs.

#include complex

// Each vec2f (a, b) is a smooth step rise(a + b x).
struct Window {
    start: vec3f,
    gain: f32,
    step: vec3f,
    dip: f32,
    turn: vec4f, // sine and cosine of the dip, then of the azimuth
    inner: vec2f,
    outer: vec2f,
    ring: vec2f,
    sector: vec2f,
    equator: vec2f,
    face: vec2f,
}

// Rises from 0 to 1 over [-1, 1], with rise(t)² + rise(-t)² = 1.
fn rise(t: f32) -> f32 {
    let s = saturate(0.5 + 0.5 * t);
    return quarter_sine(s * s * (3.0 - 2.0 * s));
}

// Returns the angle of the point (x, y) with y ≥ 0. The built-in atan2 is too loosely specified.
fn angle(y: f32, x: f32) -> f32 {
    let t = min(abs(x), y) / max(max(abs(x), y), 1e-30);
    let q = t * t;
    let high = 0.09601612 + q * (-0.055381067 + q * (0.0215088 + q * -0.0039601275));
    let octant = t * (0.9999992 + q * (-0.33329538 + q * (0.19943078 + q * (-0.13892025 + q * high))));
    let quadrant = select(octant, 1.5707964 - octant, y > abs(x));
    return select(quadrant, 3.1415927 - quadrant, x < 0.0);
}

fn ramp(terms: vec2f, x: f32) -> f32 {
    return terms.x + terms.y * x;
}

// Returns the window and its gain at the wave vector k, which lies h along the box's azimuth and s across it.
// `across` is its squared distance from the time-frequency axis.
fn window_of(w: Window, k: vec3f, h: f32, s: f32, across: f32) -> f32 {
    let radius = sqrt(across + k.z * k.z);
    return w.gain
        * rise(min(ramp(w.equator, k.z), ramp(w.face, abs(k.z))))
        * rise(min(ramp(w.inner, radius), ramp(w.outer, radius)))
        * rise(ramp(w.ring, abs(angle(sqrt(across), k.z) - w.dip)))
        * rise(ramp(w.sector, angle(abs(s), h)))
        * rise(ramp(w.face, abs(k.x)))
        * rise(ramp(w.face, abs(k.y)));
}

// Returns the window at a rotated box's point (radial, dip, azimuth).
fn window_at(w: Window, index: vec3u) -> f32 {
    let along = (w.start + vec3f(index)) * w.step;
    let h = along.x * w.turn.x + along.y * w.turn.y;
    let z = along.x * w.turn.y - along.y * w.turn.x;
    let s = along.z;
    let k = vec3f(h * w.turn.w - s * w.turn.z, h * w.turn.z + s * w.turn.w, z);
    return window_of(w, k, h, s, h * h + s * s);
}

// Returns the window at the point (time, x, y) of a box on the grid.
fn window_on_grid(w: Window, index: vec3u) -> f32 {
    let k = ((w.start + vec3f(index)) * w.step).yzx;
    return window_of(w, k, k.x * w.turn.w + k.y * w.turn.z, k.y * w.turn.w - k.x * w.turn.z, dot(k.xy, k.xy));
}
