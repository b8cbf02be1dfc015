//! Times the filter's SIMD kernels against Arrow's kernels, and against merely reading the column.

use std::hint::black_box;
use std::time::Instant;

use arrow::array::{BooleanArray, UInt32Array};
use arrow::compute::kernels::cmp::{eq, gt_eq};
use arrow::compute::{and, or};
use backsight_store::simd::{Kernels, count_kept, full_mask};

use crate::median;

/// `type_tag IN (1, 2, 3) AND logseq >= 50`.
const TAGS: [u32; 3] = [1, 2, 3];
const SINCE: u32 = 50;

/// The number of rows per batch, as in a real scan.
const BATCH_ROWS: usize = 8192;

type Filter<'a> = &'a dyn Fn(&UInt32Array, &UInt32Array) -> usize;

fn ours(kernels: Kernels, tags: &UInt32Array, logseqs: &UInt32Array) -> usize {
    let mut mask = full_mask(tags.len());
    kernels.keep_any_of(tags.values(), &TAGS, &mut mask);
    kernels.keep_at_least(logseqs.values(), SINCE.cast_signed(), &mut mask);
    count_kept(&mask) as usize
}

fn arrows(tags: &UInt32Array, logseqs: &UInt32Array) -> usize {
    let any: BooleanArray = TAGS
        .map(|tag| eq(tags, &UInt32Array::new_scalar(tag)).unwrap())
        .into_iter()
        .reduce(|a, b| or(&a, &b).unwrap())
        .unwrap();
    and(&any, &gt_eq(logseqs, &UInt32Array::new_scalar(SINCE)).unwrap()).unwrap().true_count()
}

fn read(tags: &UInt32Array, logseqs: &UInt32Array) -> usize {
    [tags, logseqs].map(|column| column.values().iter().fold(0, |all, value| all ^ value) as usize).iter().sum()
}

pub fn run() {
    for (place, rows, passes) in [("in the processor's cache", 1 << 15, 2_000), ("in memory", 1 << 26, 1)] {
        let column = |modulus: u32| {
            UInt32Array::from_iter_values((0..rows as u32).map(|row| (row.wrapping_mul(2_654_435_761) >> 8) % modulus))
        };
        let (tags, logseqs) = (column(16), column(101));
        let batches: Vec<_> = (0..rows)
            .step_by(BATCH_ROWS)
            .map(|at| (tags.slice(at, BATCH_ROWS), logseqs.slice(at, BATCH_ROWS)))
            .collect();
        let contenders: [(&str, Filter); 4] = [
            ("this processor's best kernels", &|tags, logseqs| ours(Kernels::best(), tags, logseqs)),
            ("one value at a time", &|tags, logseqs| ours(Kernels::SCALAR, tags, logseqs)),
            ("Arrow's kernels", &arrows),
            ("only reading", &read),
        ];
        assert!(contenders[..3].iter().all(|(_, filter)| filter(&tags, &logseqs) == arrows(&tags, &logseqs)));
        for (name, filter) in contenders {
            let once = |_| {
                let started = Instant::now();
                (0..passes)
                    .flat_map(|_| &batches)
                    .for_each(|(tags, logseqs)| _ = black_box(filter(black_box(tags), logseqs)));
                started.elapsed()
            };
            let seconds = median((0..7).map(once).collect()).as_secs_f64();
            println!("{place}, {name}: {:.1} GB/s", (8 * rows * passes) as f64 / seconds / 1e9);
        }
    }
}
