//! `net`: the path from a user's files to the solver. The solver's own rules are tested in its crate.

use serde_json::{Value, json};

use super::{cells, embedded_and_remote};
use crate::harness::{Folder, Outcome, assert_mentions};

/// Nets `ledger.csv`, into the tables `n_allocations` and `n_groups`.
#[track_caller]
fn net(folder: &Folder, ledger: &str, columns: Value, derive: Value, root: Value) -> Outcome {
    folder.write("ledger.csv", ledger);
    folder.write("plan.json", json!({"columns": columns, "derive": derive, "primary": "amount", "root": root}));
    folder.run("net ledger.csv --plan plan.json --name n --no-reports")
}

/// Returns the ledger ids in each group of two or more rows that the netting job matched, as in `1+2, 3+4`.
fn matches(folder: &Folder) -> String {
    let sql = "SELECT string_agg(id::text, $$+$$ ORDER BY id) AS ids FROM n_allocations JOIN n_groups USING (group_id) WHERE size > 1 GROUP BY group_id ORDER BY group_id";
    cells(&folder.json(&format!("sql '{sql}'")), "ids")
}

fn amounts(folder: &Folder) -> String {
    cells(&folder.json("sql 'FROM n_allocations ORDER BY id'"), "amount")
}

fn amount(mut more: Value) -> Value {
    more["name"] = "amount".into();
    more["kind"] = "amount".into();
    more
}

#[test]
fn an_amount_is_one_cell_or_debit_less_credit_or_a_magnitude_and_its_sign() {
    let folder = Folder::new();
    let exact = json!({"op": "exact"});
    for (ledger, how, minor_units) in [
        ("Report\n\nwhen;AMOUNT \n1;1.234,56\n2;(12,00)\n3;7,5-", json!({}), "123456, -1200, -750"),
        ("a,b\nx,0.125\ny,-3", json!({"ci": 1, "scale": 3}), "125, -3000"),
        ("In,Out\n10.00,\n,2.50\n1,3", json!({"debit": "In", "credit": "Out"}), "1000, -250, -200"),
        (
            "Sum,DC\n5,S\n6, h\n-7,H\n8,",
            json!({"header": "Sum", "sign": {"header": "DC", "negative": ["H"]}}),
            "500, -600, -700, 800",
        ),
        ("amount\n92233720368547758.07\n-92233720368547758.08", json!({}), "9223372036854775807, -9223372036854775808"),
    ] {
        net(&folder, ledger, json!([amount(how)]), json!([]), exact.clone()).exits(0, &[]);
        assert_eq!(amounts(&folder), minor_units, "{ledger}");
    }
}

#[test]
fn the_last_row_of_a_long_ledger_can_still_decide_how_the_first_are_read() {
    let folder = Folder::new();
    for (last, total) in [("-0.500", "6169500"), ("\"-1.000,5\"", "6168999500")] {
        let ledger = format!("id,amount\n{}b,{last}\n", "a,1.234\n".repeat(5_000));
        net(&folder, &ledger, json!([amount(json!({"scale": 3}))]), json!([]), json!({"op": "exact"})).exits(0, &[]);
        assert_eq!(cells(&folder.json("sql 'SELECT sum(amount)::bigint AS total FROM n_allocations'"), "total"), total);
    }
}

#[test]
fn what_cannot_be_read_exactly_is_refused_with_its_place() {
    embedded_and_remote(|folder| {
        for (ledger, how, phrases) in [
            (
                "id,amount\na,1.00\nb,1.0001",
                json!({}),
                &["ledger.csv, line 3", "\"amount\"", "more decimal places"][..],
            ),
            ("id,amount\na,1.00\nb,", json!({}), &["ledger.csv, line 3", "blank"]),
            ("id,amount\na,1.00\nb,ten", json!({}), &["line 3", "\"ten\" is not a number"]),
            ("id;amount\na;1,234", json!({}), &["line 2", "--decimal"]),
            ("id,amount\na,92233720368547758.08", json!({}), &["line 2", "64 bits"]),
            ("id,total\na,1", json!({}), &["no column \"amount\"", "\"total\""]),
            ("amount,amount\n1,2", json!({}), &["more than one column"]),
            ("id,amount\na,1", json!({"ci": 2}), &["position 2"]),
            ("dc,amount\nS,-1", json!({"sign": {"header": "dc", "negative": ["H"]}}), &["line 2", "sign column"]),
            ("amount\n1", json!({"scael": 2}), &["plan.json", "columns[0]", "scael"]),
        ] {
            net(folder, ledger, json!([amount(how)]), json!([]), json!({"op": "exact"})).exits(2, phrases);
        }
        assert!(folder.json("log").is_empty());
    });
}

#[test]
fn derives_are_sql_over_the_columns_and_each_other() {
    let folder = Folder::new();
    let ledger = "a,b,ref,day,amount\nx, y ,inv-1,2024-01-31 10:00,5\ny,x,INV 1,2024-01-02,-5\nx,,--,2024-02-01,7\n,x,--,2024-02-29,-7";
    let key = |name| json!({"name": name, "kind": "key"});
    let columns = json!([key("a"), key("b"), key("ref"), {"name": "day", "kind": "date"}, amount(json!({}))]);
    let by = |value: &str| {
        let derive = json!([{"name": "first", "value": "a < b"}, {"name": "k", "value": value}]);
        net(&folder, ledger, columns.clone(), derive, json!({"op": "agg_net", "key": "k"}))
    };
    for (value, groups) in [
        ("pair_key(a, b)", "0+1"),
        ("tuple_key(a, b)", ""),
        ("tuple_key(abs(amount), date_part('month', day))", "0+1, 2+3"),
        ("normalize_ref(ref)", "0+1"),
        ("date_trunc('month', day)", "0+1, 2+3"),
        ("abs(amount) / 100.0", "0+1, 2+3"),
        ("first OR NOT first", "0+1"),
        ("first * 0", "0+1"),
        ("CASE WHEN amount * amount > 300000 THEN ' ' ELSE 'small ' END", "0+1"),
    ] {
        by(value).exits(0, &[]);
        assert_eq!(matches(&folder), groups, "{value}");
    }
    by("amount / 200.0").exits(2, &["derive[1].value", "ledger.csv, line 2", "not a whole number"]);
    by("1 / (amount - 700)").exits(2, &["derive[1].value", "ledger.csv, line 4", "zero"]);
    by("amout").exits(2, &["derive[1].value", "no column `amout`"]);
    by("pair_key(a)").exits(2, &["derive[1].value", "pair_key"]);
    by("random()").exits(2, &["derive[1].value", "same answer"]);
    by("[1, 2]").exits(2, &["derive[1].value", "a lane is"]);
    by(&"- ".repeat(100_000)).exits(2, &["derive[1].value"]);
}

#[test]
fn ids_count_through_all_files_and_tables_and_the_reports_keep_text_as_text() {
    let folder = Folder::new();
    folder.write("one.csv", "amount,memo\n1.50,=1+1\n9,<script>alert(1)</script>");
    folder.write("two.jsonl", r#"{"memo": null, "amount": "-1.5"}"#);
    folder.ok("sql 'CREATE TABLE floats AS SELECT 0.1::double AS amount, 7 AS memo'");
    folder.write("plan.json", json!({"columns": [amount(json!({})), {"name": "memo", "kind": "display"}], "primary": "amount", "root": {"op": "exact"}}));
    let line = "net one.csv two.jsonl table:floats --plan plan.json --out out --overwrite --name n";
    folder.ok(line).exits(0, &["matched: 2 rows, worth 3.00, net 0.00", "open: 2 rows, worth 9.10"]);
    assert_eq!((matches(&folder), amounts(&folder)), ("0+2".into(), "150, 900, -150, 10".into()));

    let page = std::fs::read_to_string(folder.path("out/report.html")).unwrap();
    assert_mentions(&page, &["&lt;script&gt;", "one.csv", "part:floats:1"]);
    folder.ok("import rows out/report.xlsx --sheet Rows");
    assert_mentions(folder.ok("sql 'FROM rows'").text(), &["=1+1", "two.jsonl"]);

    folder.ok(&format!("{line} --no-reports"));
    assert_eq!(
        Vec::from_iter(folder.files("out").into_keys()),
        ["allocations.parquet", "groups.parquet", "summary.json"]
    );
}

#[test]
fn the_recipes_of_the_manual_give_the_groups_that_it_says() {
    let folder = Folder::new();
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/examples/netting");
    for (recipe, groups) in [("reciprocity", "0+1"), ("composite-key", "2+3, 4+5+6"), ("shared-reference", "0+1, 8+9")]
    {
        folder.ok(&format!("net '{examples}/ledger.csv' --plan '{examples}/{recipe}.json' --name n"));
        assert_eq!(matches(&folder), groups, "{recipe}");
    }
}
