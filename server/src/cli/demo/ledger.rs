//! The demo's intercompany ledger, as a European accounting system exports it, and the plan that nets it.

const INVOICES: u64 = 120;
const COMPANIES: [&str; 4] = ["Nord AB", "Süd GmbH", "Ouest SA", "West Ltd"];

pub(super) fn files() -> [(&'static str, String); 2] {
    let mut ledger = "Intercompany postings, January 2025\n\nDate;Company;Partner;Amount;Memo\n".to_owned();
    let mut post = |day: u64, [company, partner]: [&str; 2], cents: u64, sign: &str, memo: &str| {
        let thousands = cents / 100_000;
        let units = cents / 100 % 1000;
        let cents = cents % 100;
        ledger += &format!("{day:02}.01.2025;{company};{partner};{thousands}.{units:03},{cents:02}{sign};{memo}\n");
    };
    for invoice in 0..INVOICES {
        let [seller, buyer] = [invoice, invoice + 1 + invoice / 4 % 3].map(|company| COMPANIES[company as usize % 4]);
        let day = 1 + invoice % 24;
        let cents = 250_000 + invoice * 7_919 * 13 % 900_000;
        let reference = format!("INV-{:04}", 100 + invoice);
        post(day, [seller, buyer], cents, "", &reference);
        match invoice % 10 {
            0 => {}
            1 | 2 => post(day + 3, [buyer, seller], cents, "-", "transfer"),
            3 => post(day + 5, [buyer, seller], cents - 150, "-", &format!("{reference} less bank fee")),
            _ => post(day + 2, [buyer, seller], cents, "-", &format!("paid {}", reference.to_lowercase())),
        }
    }
    [("ledger.csv", ledger), ("net.json", PLAN.to_owned())]
}

pub(super) const PLAN: &str = r#"{"columns": [{"name": "company", "kind": "key"}, {"name": "partner", "kind": "key"}, {"name": "date", "kind": "date"},
             {"name": "amount", "kind": "amount"}, {"name": "memo", "kind": "text"}],
 "derive": [{"name": "pair", "value": "pair_key(company, partner)"}],
 "primary": "amount",
 "root": {"op": "partition", "by": "pair", "inner": {"op": "seq", "steps": [
   {"op": "label", "tag": "same invoice", "inner": {"op": "signal", "signals": "memo"}},
   {"op": "label", "tag": "bank fee", "inner": {"op": "signal", "signals": "memo", "tol": 200}},
   {"op": "label", "tag": "same amount", "inner": {"op": "exact"}}]}}}
"#;

pub(super) const REASONS: &str =
    "SELECT origin, reason, count(*) AS groups, sum(net) AS net_cents FROM january_groups GROUP BY origin, reason";
