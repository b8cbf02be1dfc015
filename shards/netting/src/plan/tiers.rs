//! Parses the pricing fields of a `flow` operator: `cost` (the tiers that price a match), `window` (the most days
//! between matched lots that share no token) and `penalty` (the cost of an unmatched unit).

use itertools::Itertools;

use super::field::{Field, Object};
use crate::Result;
use crate::flow::{CostModel, Tier};
use crate::limits::MAX_TIERS;

const DEFAULT_WINDOW: u64 = 92;
const DEFAULT_PENALTY: i64 = 1_000_000;
const DEFAULT_TIERS: [Tier; 3] = [
    Tier { token_shared: true, amount_bps: Some(0), base: 1500, day_slope: 2, max_day: u64::MAX },
    Tier { token_shared: true, amount_bps: None, base: 2000, day_slope: 2, max_day: u64::MAX },
    Tier { token_shared: false, amount_bps: Some(0), base: 4500, day_slope: 20, max_day: 92 },
];

pub(super) fn read(flow: &Object) -> Result<CostModel> {
    let window = flow.optional("window", Field::natural)?.unwrap_or(DEFAULT_WINDOW);
    let penalty = flow.optional("penalty", Field::thousandths)?.unwrap_or(DEFAULT_PENALTY);
    let tiers = flow.optional("cost", |cost| read_tiers(&cost.object()?.only(&["tiers"])?.need("tiers")?))?;
    Ok(CostModel::new(tiers.as_deref().unwrap_or(&DEFAULT_TIERS), window, penalty))
}

fn read_tiers(field: &Field) -> Result<Vec<Tier>> {
    let tiers = field.list()?;
    match tiers.len() {
        0 => Err(field.refuse("with no tier every pair is forbidden; give one, or leave out cost for the defaults")),
        1..=MAX_TIERS => tiers.map(|tier| read_tier(&tier)).collect(),
        _ => Err(field.refuse(format!("there are more than the limit of {MAX_TIERS} tiers"))),
    }
}

fn read_tier(field: &Field) -> Result<Tier> {
    let tier = field.object()?.only(&["when", "base", "day_slope", "max_day", "amount_bps"])?;
    let conditions = tier.need("when")?;
    let when: Vec<_> =
        conditions.list()?.map(|word| word.word("condition", &["token_shared", "amount_equal"])).try_collect()?;
    let amount_equal = when.contains(&"amount_equal");
    if let (false, Some(bps)) = (amount_equal, tier.get("amount_bps")) {
        return Err(bps.refuse("it loosens amount_equal, which is not in this tier's when; add that, or drop this"));
    }
    let bps = tier.optional("amount_bps", Field::natural)?.unwrap_or(0);
    Ok(Tier {
        token_shared: when.contains(&"token_shared"),
        amount_bps: amount_equal.then_some(bps),
        base: tier.need("base")?.thousandths()?,
        day_slope: tier.optional("day_slope", Field::thousandths)?.unwrap_or(0),
        max_day: tier.optional("max_day", Field::natural)?.unwrap_or(u64::MAX),
    })
}
