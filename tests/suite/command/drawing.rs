//! `trace --format dot|svg`.

use itertools::Itertools;

use super::{embedded_and_remote, load_history};
use crate::harness::{Folder, assert_mentions};

/// The DOT statements for nodes and edges, without the keyword `label`.
fn statements(folder: &Folder, line: &str) -> String {
    let dot = folder.ok(&format!("trace {line} --format dot"));
    dot.text().lines().filter(|line| line.contains("label=")).map(|line| line.trim().replace("label=", "")).join("\n")
}

#[test]
fn a_picture_follows_the_flags_of_a_trace() {
    embedded_and_remote(|folder| {
        load_history(folder);
        let up = [
            r#"n0 ["report\n9", penwidth=2]"#,
            r#"n1 ["draft\nno artifact"]"#,
            r#"n2 ["raw\nfile"]"#,
            r#"n1 -> n0 ["feeds"]"#,
            r#"n2 -> n0 ["cited"]"#,
            r#"n2 -> n1 ["feeds"]"#,
        ];
        assert_eq!(statements(folder, "report --up"), up.join("\n"));
        for flags in ["report", "raw --depth 1", "raw --edge-type feeds", "draft --both", "raw --snapshot 0"] {
            let rows = folder.json(&format!("trace {flags}")).len();
            assert_eq!(statements(folder, flags).matches("->").count(), rows, "{flags}");
        }
        assert_mentions(&statements(folder, "raw --since 1"), &["raw\\nfile · changed", "draft\\nfile · removed"]);
        assert_mentions(&folder.ok("trace raw --edge-type typo --format svg").stderr, &["warning", "snapshot: 3"]);
    });
}

#[test]
fn the_extension_of_the_output_chooses_a_picture() {
    let folder = Folder::new();
    load_history(&folder);
    for format in ["svg", "dot"] {
        folder.ok(&format!("trace raw --output raw.{format}"));
        let written = std::fs::read_to_string(folder.path(&format!("raw.{format}"))).unwrap();
        assert_eq!(written, folder.ok(&format!("trace raw --format {format}")).text());
    }
}

#[test]
fn flags_for_rows_and_flags_for_pictures_do_not_mix() {
    let folder = Folder::new();
    load_history(&folder);
    folder.refused("trace raw --format svg --page-size 2", &["--page-size"]);
    folder.refused("trace raw --since 1", &["--format dot or svg"]);
    folder.refused("trace raw --format dot --since 3 --snapshot 2", &["3 is after 2"]);
    folder.refused("trace raw --format dot --snapshot 4", &["no snapshot 4"]);
    folder.refused("diff 1 2 --format svg", &["svg"]);
}
