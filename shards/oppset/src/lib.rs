//! Builds the indexes of oppsets and their orders.
