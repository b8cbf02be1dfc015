//! Shows a limit in a message.

use std::fmt;

/// A number of bytes. It is shown as a flag takes it, rounded down to a whole unit, as in `256MiB`.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub usize);

impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suits = |unit: usize| self.0 >= unit && (self.0.is_multiple_of(unit) || self.0 / unit >= 100);
        let units = [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
        let (name, unit) = units.into_iter().find(|(_, unit)| suits(*unit)).unwrap_or(("B", 1));
        write!(formatter, "{}{name}", self.0 / unit)
    }
}

#[test]
fn a_size_takes_the_largest_unit_that_loses_little() {
    let shown = [0, 1000, 64 << 20, 3 << 29, (6 << 30) + 1, 2 << 30].map(|bytes| Size(bytes).to_string());
    assert_eq!(shown, ["0B", "1000B", "64MiB", "1536MiB", "6144MiB", "2GiB"]);
}
