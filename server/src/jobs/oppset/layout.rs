//! Assigns oppsets to batches, and locates each batch's rows and orders in the sorted runs that the scan tasks stored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use arrow::datatypes::{Field, Schema};
use backsight_oppset::{GlobalIndex, Key, Oppset, cut};
use backsight_store::job::Spill;
use itertools::Itertools;

use super::build::{BatchShape, Build, OrderSlice, RowSlice};
use super::scan::{BLOCK_ROWS, InputTable, ScannedFile, SpilledRun};
use super::{PING_ID, Parameters, columns};
use crate::{Error, Result, ipc};

/// Creates a task for each batch of oppsets. If no batch uses a day's orders, that day gets a task of its own, which
/// only checks that the orders do not contradict each other. If `parameters` gives no number of batches, each `oppsets`
/// input is one batch, and `files` is the number of those inputs.
pub(super) fn builds(
    parameters: &Parameters,
    global: &GlobalIndex,
    files: usize,
    oppsets: &[ScannedFile],
    orders: &[ScannedFile],
) -> Result<Vec<Build>> {
    let shape = shape(parameters, oppsets, orders)?;
    let days = days(orders);
    let owners = parameters.batches.map(|count| owners(global, oppsets, count)).transpose()?;
    let mut batches = vec![(BTreeMap::<(i32, i32), Oppset>::new(), Vec::new()); parameters.batches.unwrap_or(files)];
    for (file, run) in oppsets.iter().flat_map(|file| file.runs.iter().map(move |run| (file, run))) {
        let mut spans = BTreeMap::<usize, Vec<_>>::new();
        for (key, rows) in groups(run) {
            let oppset = global.find(key, &file.name)?;
            let batch = owners.as_ref().map_or(file.input, |owners| owners[&oppset.global_id]);
            let order = (key.day, oppset.sym_id);
            batches[batch].0.entry(order).or_insert_with(|| Oppset { rows: 0, ..oppset.clone() }).rows +=
                rows.len() as i64;
            spans.entry(batch).or_default().push((order, rows));
        }
        for (batch, mut spans) in spans {
            let Some((spill, skipped)) = blocks(run, spans[0].1.start..spans[spans.len() - 1].1.end) else { continue };
            spans.iter_mut().for_each(|(_, rows)| *rows = rows.start - skipped..rows.end - skipped);
            batches[batch].1.push(RowSlice { source: file.name.clone(), spill, spans });
        }
    }

    let mut unused: BTreeSet<_> = days.keys().copied().collect();
    let mut builds = Vec::new();
    for (number, (oppsets, rows)) in (1..).zip(batches) {
        let own_days = oppsets.keys().map(|(day, _)| *day).dedup().inspect(|day| _ = unused.remove(day));
        let orders = own_days.filter_map(|day| Some((day, days.get(&day)?.clone()))).collect();
        builds.push(Build {
            number: Some(number),
            oppsets: oppsets.into_values().collect(),
            rows,
            orders,
            shape: shape.clone(),
        });
    }
    let check = |day: i32| Build {
        number: None,
        oppsets: Vec::new(),
        rows: Vec::new(),
        orders: [(day, days[&day].clone())].into(),
        shape: shape.clone(),
    };
    builds.extend(unused.into_iter().map(check));
    Ok(builds)
}

fn shape(parameters: &Parameters, oppsets: &[ScannedFile], orders: &[ScannedFile]) -> Result<BatchShape> {
    let carry = parameters.carry.iter().map(String::as_str);
    let order_by = parameters.order_by.as_deref();
    let of_rows = columns::extras(oppsets, [PING_ID].into_iter().chain(carry.clone()))?;
    let of_orders = columns::extras(orders, carry.clone().chain(order_by).unique())?;
    let position = |fields: &[Field], name: &str| fields.iter().position(|field| field.name() == name);
    let names = |files: &[ScannedFile]| files.iter().map(|file| &file.name).take(3).join(", ");
    if let Some(name) = carry.clone().find(|name| position(&of_rows, name).or(position(&of_orders, name)).is_none()) {
        return Err(Error::Mistake(format!(
            "cannot carry {name:?}: there is no such column in {} or in {}",
            names(oppsets),
            names(orders)
        )));
    }
    let absent =
        |name| Error::Mistake(format!("cannot order by {name:?}: there is no such column in {}", names(orders)));
    let encode =
        |table: InputTable, extras: &[Field]| ipc::encode(&Schema::new([&table.spilled(), extras].concat()), &[]);
    Ok(BatchShape {
        order_by: order_by.map(|name| position(&of_orders, name).ok_or_else(|| absent(name))).transpose()?,
        carried: carry.filter_map(|name| position(&of_orders, name)).collect(),
        rows: encode(InputTable::Oppsets, &of_rows)?.into(),
        orders: encode(InputTable::Orders, &of_orders)?.into(),
        compress: parameters.compress,
    })
}

/// Maps the global id of each oppset that has rows to the index of its batch.
fn owners(global: &GlobalIndex, files: &[ScannedFile], count: usize) -> Result<BTreeMap<i64, usize>> {
    let mut sizes = BTreeMap::<i64, u64>::new();
    for file in files {
        for (key, rows) in file.runs.iter().flat_map(|run| &run.groups) {
            *sizes.entry(global.find(key, &file.name)?.global_id).or_default() += u64::from(*rows);
        }
    }
    let batches = cut(&sizes.values().copied().collect_vec(), count).into_iter().enumerate();
    Ok(sizes.into_keys().zip(batches.flat_map(|(batch, oppsets)| oppsets.map(move |_| batch))).collect())
}

fn days(files: &[ScannedFile]) -> BTreeMap<i32, Vec<OrderSlice>> {
    let mut days = BTreeMap::<_, Vec<_>>::new();
    for (file, run) in files.iter().flat_map(|file| file.runs.iter().map(move |run| (file, run))) {
        for (key, rows) in groups(run) {
            let share = |(spill, skipped)| OrderSlice {
                source: file.name.clone(),
                unit: file.unit.clone(),
                spill,
                rows: rows.start - skipped..rows.end - skipped,
            };
            days.entry(key.day).or_default().extend(blocks(run, rows.clone()).map(share));
        }
    }
    days
}

/// Yields each key (day and symbol) of a sorted run, with the range of the run's rows that have that key.
fn groups(run: &SpilledRun) -> impl Iterator<Item = (&Key, Range<usize>)> {
    run.groups.iter().scan(0, |end, (key, rows)| Some((key, std::mem::replace(end, *end + *rows as usize)..*end)))
}

/// Returns the stored blocks of `run` that hold `rows`, and how many of the run's rows come before those blocks.
/// Returns `None` if the run's rows were not stored.
fn blocks(run: &SpilledRun, rows: Range<usize>) -> Option<(Spill, usize)> {
    let first = rows.start / BLOCK_ROWS;
    Some((run.spill.as_ref()?.slice(first..rows.end.div_ceil(BLOCK_ROWS)), first * BLOCK_ROWS))
}
