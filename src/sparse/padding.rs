//! Pads a cube. The transform on the grid is periodic, so without padding opposite edges would meet.

use crate::array::statistics::smoothstep;
use crate::array::{Region, cells, part, sides};
use crate::backend::patches::mirrored;
use crate::fft::fast_len;
use ndarray::{Array3, ArrayView3, Axis, Slice, Zip};
use std::array::from_fn;

/// The number of samples between opposite edges. A packet of the middle scales is about this long.
const PADDING: usize = 16;

/// Returns the padded shape for a cube of `shape`. An axis that is too short to resolve dips is not padded.
pub(super) fn padded_shape_for(shape: [usize; 3]) -> [usize; 3] {
    let max_thin_len = if cells(shape) > 100_000 { 8 } else { 4 };
    let is_padded = |c: usize| shape[c] > if c == 2 { 1 } else { max_thin_len };
    let padded: [usize; 3] =
        from_fn(|c| if is_padded(c) { fast_len(shape[c] + PADDING.min(shape[c])) } else { shape[c] });
    from_fn(|c| padded[c].min(crate::array::MAX_AXIS.max(shape[c])))
}

/// Places `cube` at `inner` in a larger array. In the padding, the mirror image of each edge fades into that of the
/// opposite edge.
pub(super) fn mirror_padded(
    cube: ArrayView3<'_, f32>,
    padded_shape: [usize; 3],
    inner: &Region,
) -> Array3<f32> {
    let mut padded = Array3::zeros(padded_shape);
    part(padded.view_mut(), inner).assign(&cube);
    let mut filled = inner.clone();
    for c in [2, 1, 0] {
        let len = sides(inner)[c];
        let padding = padded_shape[c] - len;
        filled[c] = 0..padded_shape[c];
        let mut block = part(padded.view_mut(), &filled);
        for n in 0..padding {
            // The outer quarters of the padding are pure mirror images.
            let weight = smoothstep((2.0 * (n as f32 + 0.5) / padding as f32 - 0.5).clamp(0.0, 1.0));
            let [last, first] = [(len + n) as isize, n as isize - padding as isize].map(|at| {
                let at = inner[c].start + mirrored(at, len);
                block.slice_axis(Axis(c), Slice::from(at..=at)).to_owned()
            });
            let at = (inner[c].end + n) % padded_shape[c];
            let target = block.slice_axis_mut(Axis(c), Slice::from(at..=at));
            Zip::from(target).and(&last).and(&first).for_each(|to, a, b| *to = a + weight * (b - a));
        }
    }
    padded
}

#[test]
fn edges_are_mirrored_and_meet_smoothly() {
    let cube = Array3::from_shape_fn([1, 8, 1], |(_, y, _)| y as f32);
    let padded = mirror_padded(cube.view(), [1, 16, 1], &[0..1, 2..10, 0..1]);
    let values = crate::array::flat(&padded);
    assert_eq!(values[..12], [1.0, 0.0, 0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 7.0, 6.0]);
    assert!(values[11..].is_sorted_by(|a, b| a >= b));
}
