//! gzip and zip.

use super::files::{assert_refused, assert_survives_damage, batch, gzip, load, parquet, texts, zip};

#[test]
fn packed_file_reads_as_the_plain_one() {
    for plain in [b"id\na\n".to_vec(), br#"[{"id":"a"}]"#.to_vec(), parquet(&batch([("id", texts(&["a"]))]))] {
        assert_eq!(load("a.gz", gzip(&plain)).unwrap(), ["a #0"]);
        assert_eq!(load("a.zip", zip(&[("in/a", &plain), ("__MACOSX/._a", &plain)])).unwrap(), ["a #0"]);
    }
    assert_eq!(load("a.gz", [gzip("id\na\n"), gzip("b\n")].concat()).unwrap(), ["a #0", "b #0"]);
}

#[test]
fn archive_must_hold_one_whole_file() {
    assert_refused(load("a.zip", zip(&[("a.csv", "id"), ("b.csv", "id")])), "several files (\"a.csv\", \"b.csv\")");
    let packed = gzip("id\na\n");
    assert_refused(load("a.gz", &packed[..packed.len() - 1]), "damaged or cut short");
    assert_refused(load("a.gz", gzip(packed)), "an archive inside an archive");
}

#[test]
fn no_damaged_byte_causes_a_panic() {
    assert_survives_damage("a.gz", &gzip("id\na\n"));
    assert_survives_damage("a.zip", &zip(&[("a.csv", "id\na\n")]));
}
