//! The `pivot` operator: nets lots by another attribute's amounts, such as another currency's, and converts the shares
//! back without losing a unit.

use super::Solver;
use crate::lot::{Groups, Lot};
use crate::plan::op::Pivot;
use crate::{NettingError, Result};

/// A lot's amount in the `from` and `to` attributes of a `pivot` operator (such as two currencies), and how much of
/// each amount is not yet in a group.
struct Conversion {
    from_amount: i64,
    to_amount: i64,
    from_left: i64,
    to_left: i64,
}

impl Conversion {
    /// Converts `share`, a part of the lot measured in the `to` attribute, back to the `from` attribute. The share that
    /// uses up the lot gets all of the remaining `from` amount, so rounding loses nothing.
    fn convert(&mut self, share: i64) -> Option<i64> {
        self.to_left -= share;
        let back =
            if self.to_left == 0 { self.from_left } else { proportion(self.from_amount, share, self.to_amount)? };
        self.from_left -= back;
        Some(back)
    }
}

/// `amount × part / whole`, rounded toward zero. The result fits whenever `part` is between 0 and `whole`.
fn proportion(amount: i64, part: i64, whole: i64) -> Option<i64> {
    if part == whole {
        return Some(amount);
    }
    (i128::from(amount) * i128::from(part)).checked_div(whole.into())?.try_into().ok()
}

impl Solver<'_> {
    pub(super) fn pivot(&self, op: &Pivot, bag: &mut Vec<Lot>, out: &mut Groups) -> Result<()> {
        let from = self.ledger.scalars(op.from);
        let to = self.ledger.scalars(op.to);
        let misfit = || NettingError::Malformed("a lot is no part of its row".into());
        let mut conversions = Vec::with_capacity(bag.len());
        let mut pivoted = Vec::with_capacity(bag.len());
        for &lot in bag.iter() {
            // An earlier operator may have matched part of the row, so scale the row's `to` amount by the fraction that
            // is left.
            let to_amount =
                proportion(to.of(lot).unwrap_or(0), lot.amount, from.of(lot).unwrap_or(0)).ok_or_else(misfit)?;
            conversions.push(Conversion {
                from_amount: lot.amount,
                to_amount,
                from_left: lot.amount,
                to_left: to_amount,
            });
            if to_amount != 0 {
                pivoted.push(Lot { id: lot.id, amount: to_amount });
            }
        }

        let first = out.shares.len();
        self.run(op.inner, &mut pivoted, out)?;
        for share in &mut out.shares[first..] {
            let conversion = &mut conversions[bag.partition_point(|lot| lot.id < share.id)];
            share.amount = conversion.convert(share.amount).ok_or_else(misfit)?;
        }
        bag.iter_mut().zip(conversions).for_each(|(lot, conversion)| lot.amount = conversion.from_left);
        bag.retain(|lot| lot.amount != 0);
        Ok(())
    }
}
