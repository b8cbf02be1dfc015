//! The demo's order data: parent orders that split into child orders, and pings that refer to the children.

const FAMILIES: u64 = 200;
const SYMS: [&str; 3] = ["ALDER", "BIRCH", "CEDAR"];

pub(super) fn files() -> [(&'static str, String); 2] {
    let mut orders = "date,order_id,parent_id,root_id,level\n".to_owned();
    let mut pings = "date,sym,ping_id,order_id\n".to_owned();
    for family in 0..FAMILIES {
        let date = format!("2025-01-0{}", 2 + family % 2);
        let sym = SYMS[family as usize % 3];
        let root = 10 * family;
        orders += &format!("{date},{root},,{root},0\n");
        for child in root + 1..=root + 1 + family * 7 % 5 {
            orders += &format!("{date},{child},{root},{root},1\n");
            pings += &format!("{date},{sym},p{child},{child}\n");
        }
    }
    [("orders.csv", orders), ("pings.csv", pings)]
}

pub(super) const BATCHES: &str = "SELECT batch, date, sym, n_rows, n_orders FROM sim_batch_oppset_index";
