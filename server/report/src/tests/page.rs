//! `report.html`.

use super::ledger::reports;

#[test]
fn markup_stays_text_and_nothing_is_fetched() {
    let (_, page) = reports(&[(500, 0, "<script>alert('&')</script>\u{1b}\u{202e}")]);
    assert!(page.contains(r"&lt;script&gt;alert(&#39;&amp;&#39;)&lt;/script&gt;\u{1b}\u{202e}"));
    assert!(page.contains("&lt;memo&gt;") && page.contains("=same &lt;amount&gt; (exact)"));
    for forbidden in ["<script", "<memo", "<amount", "src=", "href=", "url(", "://"] {
        assert!(!page.contains(forbidden), "{forbidden}");
    }
}

#[test]
fn only_the_largest_open_items_are_listed() {
    let rows: Vec<_> = (1..=150).map(|i| (if i % 2 == 0 { i * 100 } else { -i * 100 }, 0, "")).collect();
    let (_, page) = reports(&rows);
    let items = page.split_once("The 100 largest of 150 items").unwrap().1;
    let at = |amount: &str| items.find(&format!(">{amount}<"));
    assert!(at("150.00").is_some() && at("150.00") < at("-149.00") && at("-149.00") < at("-51.00"));
    assert_eq!(at("50.00"), None);
}

#[test]
fn totals_are_exact_past_64_bits() {
    assert!(reports(&[(i64::MIN, 0, ""); 3]).1.contains("-276,701,161,105,643,274.24"));
}

#[test]
fn a_share_is_not_rounded_to_all_while_something_is_open() {
    let (_, page) = reports(&[(1_000_000, 0, ""), (-1_000_000, 0, ""), (5, 0, "")]);
    assert!(page.contains("99.9% of value, in 2 rows") && page.contains("0.0% of value, in 1 row<"));
}

#[test]
fn an_empty_ledger_has_a_page() {
    assert!(reports(&[]).1.contains("Nothing is open."));
}
