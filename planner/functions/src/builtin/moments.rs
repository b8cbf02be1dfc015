//! Variance, covariance, correlation and regression, from exact sums of the values and of their products.
//!
//! In floats, the textbook formulas suffer catastrophic cancellation. Here they are computed exactly, and rounded once.

use std::sync::Arc;

use arrow::array::Float64Array;
use arrow::datatypes::Float64Type;

use super::exact::{Dyadic, ExactSum};
use super::state::{AggregateState, DualAccumulator, StateAccumulator};

type StatisticFn = fn(&Centred) -> Option<f64>;

/// Each statistic's names, its count of arguments, and its formula. With two arguments, the first is `y`.
pub(super) const STATISTICS: [(&[&str], usize, StatisticFn); 15] = [
    (&["var", "var_samp", "var_sample", "variance"], 1, |of| of.sample(&of.xx)),
    (&["var_pop", "var_population"], 1, |of| of.population(&of.xx)),
    (&["stddev", "stddev_samp"], 1, |of| of.sample(&of.xx).map(f64::sqrt)),
    (&["stddev_pop"], 1, |of| of.population(&of.xx).map(f64::sqrt)),
    (&["covar_samp", "covar"], 2, |of| of.sample(&of.xy)),
    (&["covar_pop"], 2, |of| of.population(&of.xy)),
    (&["corr"], 2, |of| {
        of.determination().map(|square| if of.xy.is_negative() { -square.sqrt() } else { square.sqrt() })
    }),
    (&["regr_r2"], 2, |of| of.determination().or_else(|| of.xy.over(&of.xx).map(|_| 1.0))),
    (&["regr_slope"], 2, |of| of.xy.over(&of.xx)),
    (&["regr_intercept"], 2, |of| of.y.times(&of.xx).minus(&of.x.times(&of.xy)).over(&of.n.times(&of.xx))),
    (&["regr_avgx"], 2, |of| of.x.over(&of.n)),
    (&["regr_avgy"], 2, |of| of.y.over(&of.n)),
    (&["regr_sxx"], 2, |of| of.xx.over(&of.n)),
    (&["regr_syy"], 2, |of| of.yy.over(&of.n)),
    (&["regr_sxy"], 2, |of| of.xy.over(&of.n)),
];

/// The exact sums that every statistic is computed from. `n` is the row count, and `x` and `y` are the sums of the
/// values. `xy` is `n * Σ(x - mean x)(y - mean y)`, and `xx` and `yy` are defined likewise.
pub(super) struct Centred {
    n: Dyadic,
    x: Dyadic,
    y: Dyadic,
    xx: Dyadic,
    yy: Dyadic,
    xy: Dyadic,
}

impl Centred {
    fn population(&self, products: &Dyadic) -> Option<f64> {
        products.over(&self.n.times(&self.n))
    }

    fn sample(&self, products: &Dyadic) -> Option<f64> {
        products.over(&self.n.times(&self.n.minus(&Dyadic::whole(1))))
    }

    fn determination(&self) -> Option<f64> {
        self.xy.times(&self.xy).over(&self.xx.times(&self.yy))
    }
}

#[derive(Clone, Default)]
struct Moments<const PAIRED: bool> {
    count: i64,
    /// The sums of x, x², y, y² and xy.
    sums: [ExactSum; 5],
}

impl<const PAIRED: bool> AggregateState for Moments<PAIRED> {
    type Input = Float64Type;
    const HEAP_BYTES: usize = if PAIRED { 400 } else { 160 };

    #[inline]
    fn add(&mut self, y: f64, x: f64, times: i64) {
        self.count += times;
        self.sums[0].add(x, times);
        self.sums[1].add_product(x, x, times);
        if PAIRED {
            self.sums[2].add(y, times);
            self.sums[3].add_product(y, y, times);
            self.sums[4].add_product(x, y, times);
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.count.to_le_bytes());
        self.sums.iter().for_each(|sum| sum.write(out));
    }

    fn merge(&mut self, bytes: &[u8]) -> Option<()> {
        let (count, sums) = bytes.split_first_chunk()?;
        self.count += i64::from_le_bytes(*count);
        self.sums.iter_mut().try_fold(sums, |rest, sum| sum.merge(rest)).map(drop)
    }
}

impl<const PAIRED: bool> Moments<PAIRED> {
    /// Converts the raw sums to sums of deviations from the means. Returns `None` if a value was infinite or NaN.
    fn centred(&self) -> Option<Centred> {
        let [Ok(x), Ok(xx), Ok(y), Ok(yy), Ok(xy)] = self.sums.each_ref().map(ExactSum::value) else { return None };
        let n = Dyadic::whole(self.count);
        let centre = |products: &Dyadic, a: &Dyadic, b: &Dyadic| n.times(products).minus(&a.times(b));
        Some(Centred { xx: centre(&xx, &x, &x), yy: centre(&yy, &y, &y), xy: centre(&xy, &x, &y), n, x, y })
    }
}

pub(super) fn accumulator(statistic: usize) -> Box<dyn DualAccumulator> {
    fn state_accumulator<const PAIRED: bool>(formula: StatisticFn) -> Box<dyn DualAccumulator> {
        StateAccumulator::boxed(move |groups: &[Moments<PAIRED>]| {
            let value = |group: &Moments<PAIRED>| group.centred().map_or(Some(f64::NAN), |centred| formula(&centred));
            Ok(Arc::new(groups.iter().map(value).collect::<Float64Array>()))
        })
    }

    let (_, arguments, formula) = STATISTICS[statistic];
    if arguments == 2 { state_accumulator::<true>(formula) } else { state_accumulator::<false>(formula) }
}
