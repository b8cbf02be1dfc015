//! Nets the rows of a ledger against each other.
