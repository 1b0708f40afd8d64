//! What some processors do faster. Every function here gives the same result on all of them.

/// Runs `work`, compiled for BMI2 and AVX2 if the processor has them. A shift by a variable count
/// then takes one instruction in place of three, and four words are compared at once.
///
/// Only code that is inlined into `work` gains.
#[inline(always)]
pub fn fastest<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi2")]
        fn with_extensions<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2") {
            // SAFETY: the processor has both extensions.
            return unsafe { with_extensions(work) };
        }
    }
    work()
}

/// All ones if row `a` is less than row `b`, and zero if not, without a branch.
#[inline(always)]
pub fn mask_if_less(a: &[u64], b: &[u64]) -> usize {
    let words = a.iter().zip(b).rev();
    #[cfg(target_arch = "x86_64")]
    {
        let subtract = |borrow, (&a, &b)| std::arch::x86_64::_subborrow_u64(borrow, a, b, &mut 0);
        let mut mask = usize::from(words.fold(0, subtract)).wrapping_neg();
        // SAFETY: there is no instruction. It hides that the mask has only two values, or the
        // compiler would turn what is done with it back into a branch.
        unsafe {
            std::arch::asm!("/* {0} */", inout(reg) mask, options(pure, nomem, nostack, preserves_flags));
        }
        mask
    }
    #[cfg(not(target_arch = "x86_64"))]
    usize::from(words.fold(false, |borrow, (a, b)| a.borrowing_sub(*b, borrow).1)).wrapping_neg()
}

/// Starts to load the cache line at `address`, so that several misses can overlap.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch never faults, whatever its address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
