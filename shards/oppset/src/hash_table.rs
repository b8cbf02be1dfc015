//! The hash table of one oppset, which maps an order's id to its position among the oppset's orders. It uses open
//! addressing, with linear probing.

/// The key and the value of an empty slot. Only the value marks a slot as empty, since −1 may be an order's id.
const EMPTY: i32 = -1;

/// Hashes an order's id. The function must never change, since users' code probes the tables with its own copy of it.
pub(crate) fn mix64(id: i64) -> u64 {
    let x = id.cast_unsigned();
    let x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

/// Appends a table of `orders` to the flat arrays. The table is at most half full.
pub(crate) fn append(orders: &[i64], keys: &mut Vec<i64>, values: &mut Vec<i32>) {
    let start = keys.len();
    let size = (2 * orders.len()).max(4).next_power_of_two();
    keys.resize(start + size, EMPTY.into());
    values.resize(start + size, EMPTY);
    let keys = &mut keys[start..];
    let values = &mut values[start..];
    for (local, &id) in (0..).zip(orders) {
        let mut slot = mix64(id) as usize & (size - 1);
        while values[slot] != EMPTY {
            slot = (slot + 1) & (size - 1);
        }
        (keys[slot], values[slot]) = (id, local);
    }
}
