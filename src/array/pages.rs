//! Large cubes of zeros, on huge pages where the system has them.

use ndarray::Array3;

/// A cube of zeros that is about to be filled. Faulting it in by small pages took a fifth of quick compression's time.
pub(crate) fn zeros(shape: [usize; 3]) -> Array3<f32> {
    let mut cube = Array3::zeros(shape);
    ask_for_huge_pages(cube.as_slice_mut().unwrap_or_default());
    cube
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn ask_for_huge_pages(values: &mut [f32]) {
    use rustix::mm::{Advice, madvise};
    // The samples in a transparent huge page on x86-64 and on most ARM systems.
    const PAGE: usize = 1 << 19;
    // A smaller cube may lie in the heap, which is not ours to advise on.
    const LEAST_PAGES: usize = 16;
    let start = values.as_ptr().align_offset(4 * PAGE).min(values.len());
    let (pages, _) = values[start..].as_chunks_mut::<PAGE>();
    if pages.len() >= LEAST_PAGES {
        // SAFETY: the range is borrowed exclusively, and this advice changes neither its contents nor its protection.
        let _only_a_hint =
            unsafe { madvise(pages.as_mut_ptr().cast(), size_of_val(pages), Advice::LinuxHugepage) };
    }
}

#[cfg(not(target_os = "linux"))]
fn ask_for_huge_pages(_: &mut [f32]) {}
