//! The closure of an oppset: the orders that its rows name, and all their ancestors.

use super::{Day, NONE, Order};
use crate::error::date;
use crate::{OppsetError, Result};

/// The orders that one oppset's rows name, and all their ancestors. An order's *local index* is its position in
/// `reached`. The buffers are reused from one oppset to the next.
#[derive(Default)]
pub(crate) struct Closure {
    /// The sort key, id and number of each order in the closure. An order's number is its index in `Day::orders`.
    reached: Vec<(i64, i64, u32)>,
    /// The order id in each of the oppset's rows.
    ids: Vec<i64>,
    /// For each of the oppset's rows, the index of its order in `Day::orders`.
    named: Vec<u32>,
}

impl Closure {
    pub(crate) fn ids(&self) -> impl Iterator<Item = i64> {
        self.reached.iter().map(|(_, id, _)| *id)
    }
}

impl Day {
    /// Finds the orders that an oppset's rows name, and all their ancestors.
    ///
    /// A *walk* follows parent links up from one row's order. It stops at an order that an earlier walk for this oppset
    /// reached, so each order is visited once. If a walk reaches the same order twice, the parents form a cycle.
    pub(crate) fn find_closure(&mut self, named: impl Iterator<Item = i64>, closure: &mut Closure) -> Result<()> {
        closure.ids.clear();
        closure.ids.extend(named);
        self.number_each(&closure.ids, &mut closure.named);
        closure.reached.clear();
        let first_walk = self.walks + 1;
        for mut number in closure.named.iter().copied() {
            self.walks += 1;
            while let Some(order) = self.orders.get_mut(number as usize) {
                if order.walk == self.walks {
                    let Order { id, row, .. } = *order;
                    return Err(OppsetError::Input(format!(
                        "{}: order {id} on {} is its own ancestor; its parents form a cycle",
                        self.place(row as usize),
                        date(self.day)
                    )));
                }
                if order.walk >= first_walk {
                    break;
                }
                order.walk = self.walks;
                closure.reached.push((order.sort_key, order.id, number));
                number = order.parent;
            }
        }
        closure.reached.sort_unstable();
        (0..).zip(&closure.reached).for_each(|(local, (.., number))| self.orders[*number as usize].local = local);
        Ok(())
    }

    /// Returns, for each order in `closure`, the position of its parent in `closure`, or −1 for a root. `closure` must
    /// come from the latest call to `find_closure`.
    pub(crate) fn parents(&self, closure: &Closure) -> impl Iterator<Item = i32> {
        self.orders_of(closure).map(|order| self.orders.get(order.parent as usize).map_or(-1, |parent| parent.local))
    }

    /// Returns, for each of the oppset's rows, the position of the row's order in `closure`.
    pub(crate) fn row_orders(&self, closure: &Closure) -> impl Iterator<Item = i32> {
        closure.named.iter().map(|number| self.orders[*number as usize].local)
    }

    /// Returns, for each order in `closure`, its row in the day's Orders input, or `None` if it has no row there.
    pub(crate) fn rows(&self, closure: &Closure) -> impl Iterator<Item = Option<u32>> {
        self.orders_of(closure).map(|order| Some(order.row).filter(|row| *row != NONE))
    }

    fn orders_of(&self, closure: &Closure) -> impl Iterator<Item = &Order> {
        closure.reached.iter().map(|(.., number)| &self.orders[*number as usize])
    }
}
