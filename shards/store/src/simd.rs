//! Vector kernels that filter 32-bit columns.
//!
//! Each kernel tests a list of values, and clears the mask bit of every value that fails. Bit `i % 64` of word `i / 64`
//! corresponds to value `i`.

#![allow(unsafe_code)]

/// If a filter accepts more than this many values, a binary search among them is faster than comparing with each one.
const MOST_COMPARED: usize = 16;

/// One implementation (scalar or SIMD) of the functions that filter 32-bit columns. All implementations produce the
/// same bit masks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernels(Form);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    Scalar,
    /// Branch-free loops of a fixed length, which the compiler vectorizes with the target's baseline instructions.
    Portable,
    /// AVX2 instructions. This variant is constructed only once the processor is known to have them.
    #[cfg(target_arch = "x86_64")]
    Avx2,
}

impl Kernels {
    /// One value at a time.
    pub const SCALAR: Self = Self(Form::Scalar);

    /// The fastest implementation that this processor supports.
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            return Self(Form::Avx2);
        }
        Self(Form::Portable)
    }

    /// Clears the bit in `mask` of each value that, read as an `i32`, is less than `bound`.
    pub fn keep_at_least(self, values: &[u32], bound: i32, mask: &mut [u64]) {
        let test = |value: u32| value.cast_signed() >= bound;
        match self.0 {
            Form::Scalar => scalar(values, mask, test),
            Form::Portable => by_word(values, mask, test, |word| portable(word, test)),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `Form::Avx2` is constructed only if the processor has AVX2.
            Form::Avx2 => by_word(values, mask, test, |word| unsafe { avx2::at_least(word, bound) }),
        }
    }

    /// Clears the bit in `mask` of each value that is not in `wanted`, which must be sorted.
    pub fn keep_any_of(self, values: &[u32], wanted: &[u32], mask: &mut [u64]) {
        let test = |value: u32| wanted.binary_search(&value).is_ok();
        match self.0 {
            _ if wanted.len() > MOST_COMPARED => scalar(values, mask, test),
            Form::Scalar => scalar(values, mask, test),
            Form::Portable => by_word(values, mask, test, |word| {
                wanted.iter().fold(0, |bits, wanted| bits | portable(word, |value| value == *wanted))
            }),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `Form::Avx2` is constructed only if the processor has AVX2.
            Form::Avx2 => by_word(values, mask, test, |word| unsafe { avx2::any_of(word, wanted) }),
        }
    }
}

/// A mask that keeps all of `len` values.
pub fn full_mask(len: usize) -> Vec<u64> {
    let mut mask = vec![u64::MAX; len / 64];
    mask.extend((!len.is_multiple_of(64)).then(|| (1 << (len % 64)) - 1));
    mask
}

/// How many bits are set.
pub fn count_kept(mask: &[u64]) -> u32 {
    mask.iter().map(|word| word.count_ones()).sum()
}

/// The position of the first set bit.
pub fn first_kept(mask: &[u64]) -> Option<usize> {
    mask.iter().position(|word| *word != 0).map(|at| at * 64 + mask[at].trailing_zeros() as usize)
}

/// Calls `each` with the position of each set bit, ascending.
#[inline]
pub fn for_each_kept(mask: &[u64], mut each: impl FnMut(usize)) {
    for (at, mut word) in mask.iter().copied().enumerate() {
        while word != 0 {
            each(at * 64 + word.trailing_zeros() as usize);
            word &= word - 1;
        }
    }
}

fn scalar(values: &[u32], mask: &mut [u64], test: impl Fn(u32) -> bool) {
    for (values, word) in values.chunks(64).zip(mask) {
        for_each_kept(&[*word], |bit| *word ^= u64::from(!test(values[bit])) << bit);
    }
}

/// Runs `vector` on each full group of 64 values whose mask word is not zero, and `test` on the values after the last
/// full group.
#[inline]
fn by_word(values: &[u32], mask: &mut [u64], test: impl Fn(u32) -> bool, vector: impl Fn(&[u32; 64]) -> u64) {
    let (words, rest) = values.as_chunks::<64>();
    for (values, word) in words.iter().zip(&mut *mask).filter(|(_, word)| **word != 0) {
        *word &= vector(values);
    }
    scalar(rest, &mut mask[words.len()..], test);
}

#[inline]
fn portable(values: &[u32; 64], test: impl Fn(u32) -> bool) -> u64 {
    /// Multiplying by this gathers the low bits of eight bytes into the top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;

    let flags = values.map(|value| u8::from(test(value)));
    let bytes = flags.as_chunks::<8>().0.iter().map(|eight| u64::from_le_bytes(*eight).wrapping_mul(GATHER) >> 56);
    bytes.enumerate().fold(0, |bits, (at, byte)| bits | byte << (8 * at))
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    #[target_feature(enable = "avx2")]
    pub(super) fn at_least(values: &[u32; 64], bound: i32) -> u64 {
        let bound = _mm256_set1_epi32(bound);
        !bits(load(values).map(|lanes| _mm256_cmpgt_epi32(bound, lanes)))
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn any_of(values: &[u32; 64], wanted: &[u32]) -> u64 {
        let vectors = load(values);
        let mut hits = [_mm256_setzero_si256(); 8];
        for wanted in wanted {
            let wanted = _mm256_set1_epi32(wanted.cast_signed());
            for (hit, lanes) in hits.iter_mut().zip(vectors) {
                *hit = _mm256_or_si256(*hit, _mm256_cmpeq_epi32(lanes, wanted));
            }
        }
        bits(hits)
    }

    #[inline]
    fn load(values: &[u32; 64]) -> [__m256i; 8] {
        // SAFETY: both types are 256 bytes of plain integers, and the copy needs no alignment.
        unsafe { std::mem::transmute::<[u32; 64], [__m256i; 8]>(*values) }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn bits(hits: [__m256i; 8]) -> u64 {
        let mut bits = 0;
        for (at, hit) in hits.into_iter().enumerate() {
            bits |= u64::from(_mm256_movemask_ps(_mm256_castsi256_ps(hit)).cast_unsigned()) << (8 * at);
        }
        bits
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::tests::seeded;

    fn value() -> impl Strategy<Value = u32> {
        prop_oneof![0..24_u32, Just(u32::MAX), Just(1 << 31), Just(u32::MAX >> 1)]
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_form_keeps_what_a_plain_filter_does(
            values in prop::collection::vec(value(), 0..300),
            wanted in prop::collection::btree_set(value(), 0..20),
            bound in value(),
        ) {
            let passes = |at: &usize| values[*at] as i32 >= bound as i32 && wanted.contains(&values[*at]);
            let want: Vec<_> = (0..values.len()).filter(passes).collect();
            for kernels in [Kernels::SCALAR, Kernels(Form::Portable), Kernels::best()] {
                let mut mask = full_mask(values.len());
                let mut kept = Vec::new();
                kernels.keep_at_least(&values, bound as i32, &mut mask);
                kernels.keep_any_of(&values, &wanted.iter().copied().collect::<Vec<_>>(), &mut mask);
                for_each_kept(&mask, |at| kept.push(at));
                prop_assert_eq!(&kept, &want, "{:?}", kernels);
            }
        }
    }
}
