//! Software prefetch, for the access patterns that the hardware cannot follow.

use fearless_simd::Simd;

/// Asks for the cache line at `address`, where safe Rust has an instruction for that.
#[inline(always)]
#[allow(unused_variables)]
pub(super) fn prefetch<S: Simd>(simd: S, address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    {
        fearless_simd::kernel!(
            #[inline(always)]
            fn hint(_token: Sse2, address: *const f32) {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
            }
        );
        if let Some(token) = simd.level().as_sse2() {
            hint(token, address);
        }
    }
}
