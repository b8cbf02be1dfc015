//! Decides which columns of a chunk supply which load columns, and which are attributes.
//!
//! The schema of a JSON Lines chunk depends on where the chunk was cut. So whatever turns on a column being there is left
//! as a condition that each row answers for itself.

use super::cells::Cells;
use super::fault::Fault;
use super::names::{
    self, ATTRS, CONTENT_FILE, DERIVED, FROM, ID, LOAD_COLUMNS, OP, ROLE, TO, TOMBSTONE, TYPE, TYPE_NAME,
};
use super::options::LoadOptions;
use crate::chunk::holds_json;
use crate::error::quoted;
use crate::{Chunk, IntakeError, Places, json};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Delimited,
    JsonLines,
    Typed,
}

pub(super) struct Column<'a> {
    pub name: &'a str,
    pub cells: Cells,
    pub origin: Origin,
}

impl Column<'_> {
    /// Whether the row has this column at all, even as a null. Only a JSON line can lack one.
    #[inline]
    fn is_in(&self, row: usize) -> bool {
        self.origin != Origin::JsonLines || !self.cells.is_missing(row)
    }

    pub fn fault(&self, problem: impl Into<String>) -> Fault {
        Fault::in_column(self.name, problem)
    }
}

/// The columns of a chunk, in the canonical order of their names.
pub(super) struct Columns<'a>(Vec<Column<'a>>);

impl<'a> Columns<'a> {
    pub fn of(chunk: &'a Chunk) -> Result<Self, IntakeError> {
        let fields = chunk.batch.schema_ref().fields().iter();
        let mut columns: Vec<_> = fields
            .zip(chunk.batch.columns())
            .map(|(field, array)| {
                let origin = match chunk.places {
                    Places::Lines(_) if holds_json(field) => Origin::JsonLines,
                    Places::Lines(_) => Origin::Delimited,
                    Places::Rows { .. } => Origin::Typed,
                };
                Column { name: field.name(), cells: Cells::new(field, array), origin }
            })
            .collect();
        columns.sort_by_key(|column| column.name);
        if let Some(pair) = columns.windows(2).find(|pair| pair[0].name == pair[1].name) {
            let problem = format!("two columns are named {}; rename one", quoted(pair[0].name));
            return Err(IntakeError::malformed(&*chunk.source, problem));
        }
        Ok(Self(columns))
    }

    /// People type the header of a CSV file, so there alone letter case is forgiven.
    pub fn find(&self, name: &str) -> Option<&Column<'a>> {
        let forgiven = |column: &&Column| column.origin == Origin::Delimited && column.name.eq_ignore_ascii_case(name);
        self.0.iter().find(|column| column.name == name).or_else(|| self.0.iter().find(forgiven))
    }
}

/// A column that supplies a load column.
#[derive(Clone, Copy)]
pub(super) struct Supplier<'a> {
    pub column: &'a Column<'a>,
    /// It goes by an export's name for the load column.
    pub exported: bool,
}

/// The columns that may supply one load column.
pub(super) struct Slot<'a> {
    name: &'static str,
    /// By `--columns`. In a row that has it, the others are attributes.
    assigned: Option<Supplier<'a>>,
    /// `type_name`, which an export gives along with the tag.
    preferred: Option<Supplier<'a>>,
    usual: Vec<Supplier<'a>>,
}

impl<'a> Slot<'a> {
    fn new(name: &'static str, columns: &'a Columns<'a>, options: &LoadOptions, taken: &[&str]) -> Self {
        let exported = names::exported(name);
        let supplier = |name: &str| Some(Supplier { column: columns.find(name)?, exported: exported.contains(&name) });
        let mut slot =
            Self { name, assigned: options.assigned(name).and_then(supplier), preferred: None, usual: Vec::new() };
        for &name in [name].iter().chain(exported) {
            match supplier(name).filter(|found| !taken.contains(&found.column.name)) {
                found if name == TYPE_NAME => slot.preferred = found,
                found => slot.usual.extend(found),
            }
        }
        slot
    }

    /// The column that has this row's value, if any has.
    #[inline(always)]
    pub fn pick(&self, row: usize) -> Result<Option<Supplier<'a>>, Fault> {
        let filled = |supplier: &Supplier| !supplier.column.cells.is_null(row);
        if let Some(assigned) = self.assigned.filter(|assigned| assigned.column.is_in(row)) {
            return Ok(Some(assigned).filter(filled));
        }
        if let Some(preferred) = self.preferred.filter(filled) {
            return Ok(Some(preferred));
        }
        let mut found = None;
        for supplier in &self.usual {
            if filled(supplier)
                && let Some(first) = found.replace(*supplier)
            {
                return Err(self.clash(first.column.name, supplier.column.name));
            }
        }
        Ok(found)
    }

    #[cold]
    fn clash(&self, first: &str, second: &str) -> Fault {
        let name = self.name;
        Fault::in_row(format!(
            "the columns {} and {} both give the row's {name}; keep one, or choose with --columns {name}={first}",
            quoted(first),
            quoted(second)
        ))
    }
}

/// A column that is an attribute, in some rows at least.
pub(super) struct Attribute<'a> {
    pub column: &'a Column<'a>,
    /// The name as JSON, with its colon.
    pub key: String,
    derived: bool,
    displaced_by: Option<&'a Column<'a>>,
}

impl Attribute<'_> {
    /// Names like `kind` and `depth` are common in users' own files, so they are dropped only from exported rows.
    #[inline]
    pub fn applies(&self, row: usize, exported: bool) -> bool {
        let dropped = (self.derived && exported) || self.column.cells.is_null(row);
        !dropped && self.displaced_by.is_none_or(|assigned| assigned.is_in(row))
    }
}

pub(super) struct Layout<'a> {
    pub op: Slot<'a>,
    pub tombstone: Slot<'a>,
    pub id: Slot<'a>,
    pub from: Slot<'a>,
    pub to: Slot<'a>,
    pub role: Slot<'a>,
    pub type_ref: Slot<'a>,
    pub attrs: Slot<'a>,
    pub content_file: Slot<'a>,
    pub commit_by: Option<&'a Column<'a>>,
    /// In canonical order.
    pub attributes: Vec<Attribute<'a>>,
    columns: &'a Columns<'a>,
    options: &'a LoadOptions,
}

impl<'a> Layout<'a> {
    pub fn new(columns: &'a Columns<'a>, options: &'a LoadOptions) -> Self {
        let name_of = |wanted: &str| columns.find(wanted).map(|column| column.name);
        let taken: Vec<_> = LOAD_COLUMNS.iter().filter_map(|name| name_of(options.assigned(name)?)).collect();
        let derived: Vec<_> = DERIVED.into_iter().filter_map(name_of).collect();
        let commit_by = options.commit_by.as_deref().and_then(|name| columns.find(name));
        let slots = [OP, TOMBSTONE, ID, FROM, TO, ROLE, TYPE, ATTRS, CONTENT_FILE]
            .map(|name| Slot::new(name, columns, options, &taken));

        let attribute = |column: &'a Column<'a>| {
            if taken.contains(&column.name) || commit_by.is_some_and(|commit_by| commit_by.name == column.name) {
                return None;
            }
            let supplied = slots
                .iter()
                .find(|slot| slot.usual.iter().chain(&slot.preferred).any(|usual| usual.column.name == column.name));
            let displaced_by = match supplied {
                Some(slot) => Some(slot.assigned?.column),
                None => None,
            };
            let mut key = String::new();
            json::write_string(column.name, &mut key);
            key.push(':');
            Some(Attribute { column, key, derived: derived.contains(&column.name), displaced_by })
        };
        let attributes = columns.0.iter().filter_map(attribute).collect();
        let [op, tombstone, id, from, to, role, type_ref, attrs, content_file] = slots;
        Self {
            op,
            tombstone,
            id,
            from,
            to,
            role,
            type_ref,
            attrs,
            content_file,
            commit_by,
            attributes,
            columns,
            options,
        }
    }

    /// A load column as the user calls it, for a message.
    pub fn called(&self, load_column: &str) -> String {
        quoted(self.options.assigned(load_column).unwrap_or(load_column))
    }

    /// The columns that a row has, for a message.
    pub fn listing(&self, row: usize) -> String {
        const LISTED: usize = 12;
        let present = self.columns.0.iter().filter(|column| column.is_in(row));
        let mut names: Vec<_> = present.take(LISTED + 1).map(|column| quoted(column.name)).collect();
        if let Some(beyond) = names.get_mut(LISTED) {
            *beyond = "…".to_owned();
        }
        if names.is_empty() { "it has no columns".to_owned() } else { format!("its columns are {}", names.join(", ")) }
    }
}
