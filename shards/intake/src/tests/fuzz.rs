//! Generates amounts, dates and file layouts in many notations. Each must be read correctly or refused, and none may
//! cause a panic.

use chrono::{Days, NaiveDate};
use proptest::prelude::*;
use proptest::sample::select;

use super::files::seeded;
use super::picks::pick;
use crate::{Pick, ReadAs};

/// A file whose second column has these cells.
fn file(cells: impl Iterator<Item = String>) -> String {
    cells.fold("id\tv\n".to_owned(), |file, cell| format!("{file}x\t{cell}\n"))
}

fn read(file: &str, read_as: ReadAs) -> Result<String, String> {
    pick("a.tsv", file, &[Pick::required("v", read_as)]).map_err(|error| {
        assert!(error.is_input() && !error.to_string().contains(char::is_control), "{error}");
        error.to_string()
    })
}

fn spell(cents: i64, (group, mark): (&str, char), negative: &str, currency: &str, is_short: bool) -> String {
    let digits = (cents.unsigned_abs() / 100).to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(|group| str::from_utf8(group).unwrap()).collect();
    let fraction =
        if is_short && cents % 100 == 0 { String::new() } else { format!("{mark}{:02}", cents.unsigned_abs() % 100) };
    let size = currency.replace('#', &(groups.join(group) + &fraction));
    if cents < 0 { negative.replace('#', &size) } else { size }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn amounts_are_read_to_the_cent_or_found_ambiguous(
        cents in prop::collection::vec(prop_oneof![any::<i64>(), -2_000_000_i64..2_000_000, (-3_000_i64..3_000).prop_map(|units| 100 * units)], 1..5),
        marks in select(vec![("", '.'), ("", ','), (",", '.'), (".", ','), (" ", ','), ("'", '.'), ("\u{a0}", ',')]),
        negative in select(vec!["-#", "#-", "(#)", "# CR", "−#"]),
        currency in select(vec!["#", "$#", "# €", "EUR #"]),
        is_short: bool,
    ) {
        let meant = cents.iter().map(|cents| spell(*cents, ("", '.'), "-#", "#", false)).collect::<Vec<_>>().join(",");
        let cells = cents.iter().map(|cents| spell(*cents, marks, negative, currency, is_short));
        match read(&file(cells), ReadAs::Decimal(2)) {
            Ok(amounts) => prop_assert_eq!(amounts, meant),
            Err(problem) => prop_assert!(is_short && problem.contains("--decimal"), "{}", problem),
        }
    }

    #[test]
    fn dates_are_read_as_meant_or_found_ambiguous(
        days in prop::collection::vec(0_u64..30_000, 1..4),
        format in select(vec!["%F", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%-m/%-d/%y", "%d.%m.%y", "%Y/%m/%d", "%d %b %Y", "%B %-d, %Y", "%d-%b-%y", "%F 00:00:00"]),
    ) {
        let dates = days.iter().map(|days| NaiveDate::from_ymd_opt(1970, 1, 1).unwrap() + Days::new(*days));
        match read(&file(dates.clone().map(|date| date.format(format).to_string())), ReadAs::Date) {
            Ok(read) => prop_assert_eq!(read, dates.map(|date| date.to_string()).collect::<Vec<_>>().join(",")),
            Err(problem) => prop_assert!(problem.contains("--date-format dmy"), "{}", problem),
        }
    }

    #[test]
    fn no_cell_causes_a_panic(cells in prop::collection::vec(r"([-+.,:/ '()eETZ€年\u{a0}]|[0-9]{1,21}|CR|Mar|PM|2024-02-29|23:59){0,7}", 1..3)) {
        use ReadAs::*;
        for read_as in [Any, Int32, Decimal(2), Decimal(18), Date, Day] {
            let rows = read(&file(cells.iter().cloned()), read_as).map(|rows| rows.matches(',').count() + 1);
            prop_assert!(read_as == ReadAs::Any || rows.is_err() || rows == Ok(cells.len()));
        }
    }

    #[test]
    fn the_layout_is_found_whatever_the_cells_hold(
        rows in prop::collection::vec((-99_i64..99, "[a-c]([a-c,;|\t\" #\n]{0,5}[a-c])?"), 1..6),
        delimiter in select(vec![",", ";", "\t", "|"]),
        ending in select(vec!["\n", "\r\n", "\r"]),
        above in select(vec!["", "Report\n\n", "# made today\n", "\u{feff}"]),
        trails: bool,
    ) {
        let quote = |text: &str| if text.contains(['"', '\n']) || text.contains(delimiter) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text.to_owned() };
        let lines = [("n".to_owned(), "memo".to_owned())].into_iter().chain(rows.iter().map(|(n, memo)| (n.to_string(), quote(memo))));
        let text = lines.fold(above.replace('\n', ending), |text, (n, memo)| text + &n + delimiter + &memo + if trails { delimiter } else { "" } + ending);
        let meant = rows.iter().map(|(n, memo)| format!("{n} {memo}")).collect::<Vec<_>>().join(",");
        match pick("export.txt", &text, &[Pick::required("n", ReadAs::Int64), Pick::required("memo", ReadAs::Text)]) {
            Ok(read) => prop_assert_eq!(read, meant),
            Err(problem) => prop_assert!(problem.to_string().contains("--delimiter"), "{:?}: {}", text, problem),
        }
    }
}

#[test]
fn the_lines_inside_a_quoted_cell_do_not_choose_the_separator() {
    let text = "Report\n\nn,memo\n0,\"a\n\tb\"\n1,\"c\n\td\"\n";
    assert_eq!(pick("export.txt", text, &[Pick::required("memo", ReadAs::Text)]).unwrap(), "a\n\tb,c\n\td");
}
