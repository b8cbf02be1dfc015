//! A slow reference solver for `flow`. It prices every pair directly from the plan's JSON, and finds the optimum by
//! successive shortest paths.

use serde_json::Value;

use super::fixtures::Row;

/// Returns the minimum cost, in thousandths, of running the `flow` operator with this JSON on `rows`. Each row's `memo`
/// must be tokens separated by spaces, and the JSON must set every field, since no defaults are applied.
pub fn least_cost(flow: &Value, rows: &[Row]) -> i128 {
    let penalty = thousandths(&flow["penalty"]);
    let source = rows.len();
    let sink = rows.len() + 1;
    // Each arc is `(from, to, remaining capacity, cost)`. Arc `i ^ 1` is the reverse of arc `i`.
    let mut arcs: Vec<(usize, usize, i128, i128)> = Vec::new();
    let mut add = |from, to, room, cost: i128| arcs.extend([(from, to, room, cost), (to, from, 0, -cost)]);
    for (i, a) in rows.iter().enumerate() {
        let (from, to) = if a.amount > 0 { (source, i) } else { (i, sink) };
        add(from, to, i128::from(a.amount).abs(), 0);
        for (j, b) in rows.iter().enumerate().filter(|(_, b)| a.amount > 0 && b.amount < 0) {
            if let Some(price) = price(flow, rows, a, b) {
                add(i, j, a.amount.into(), price - 2 * penalty);
            }
        }
    }

    let mut cost: i128 = rows.iter().map(|row| i128::from(row.amount).abs() * penalty).sum();
    loop {
        let mut distance = vec![i128::MAX; sink + 1];
        let mut via = vec![0; sink + 1];
        let mut settled = false;
        distance[source] = 0;
        while !std::mem::replace(&mut settled, true) {
            for (arc, &(from, to, room, cost)) in arcs.iter().enumerate() {
                if room > 0 && distance[from] != i128::MAX && distance[from] + cost < distance[to] {
                    (distance[to], via[to], settled) = (distance[from] + cost, arc, false);
                }
            }
        }
        if distance[sink] >= 0 {
            return cost;
        }
        let before = |&arc: &usize| (arcs[arc].0 != source).then(|| via[arcs[arc].0]);
        let path: Vec<usize> = std::iter::successors(Some(via[sink]), before).collect();
        let units = path.iter().map(|&arc| arcs[arc].2).min().unwrap();
        for arc in path {
            arcs[arc].2 -= units;
            arcs[arc ^ 1].2 += units;
        }
        cost += units * distance[sink];
    }
}

pub fn price(flow: &Value, rows: &[Row], a: &Row, b: &Row) -> Option<i128> {
    let whole = |value: &Value| value.as_u64().map(i128::from);
    let holds = |row: &Row, token| row.amount != 0 && row.memo.iter().any(|memo| memo.split(' ').any(|t| t == token));
    let counts = |token| Some(rows.iter().filter(|row| holds(row, token)).count() as i128) <= whole(&flow["cap"]);
    let shared = a.memo.iter().flat_map(|memo| memo.split_whitespace()).any(|token| holds(b, token) && counts(token));
    let days = (i128::from(a.day?) - i128::from(b.day?)).abs();
    if !shared && Some(days) > whole(&flow["window"]) {
        return None;
    }
    let x = i128::from(a.amount);
    let y = -i128::from(b.amount);
    let tier = flow["cost"]["tiers"].as_array().unwrap().iter().find(|tier| {
        let equal = (x - y).abs() <= x.min(y) * whole(&tier["amount_bps"]).unwrap_or(0) / 10_000;
        let met = |condition: &Value| if condition == "token_shared" { shared } else { equal };
        tier["when"].as_array().unwrap().iter().all(met) && whole(&tier["max_day"]).is_none_or(|most| days <= most)
    })?;
    Some(thousandths(&tier["base"]) + thousandths(&tier["day_slope"]) * days)
}

fn thousandths(cost: &Value) -> i128 {
    (cost.as_f64().unwrap() * 1000.0).round() as i128
}
