//! No acknowledged write is lost, and no two histories are mixed.

mod histories;
mod releases;
mod serializable;
mod space;
