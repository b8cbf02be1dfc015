//! Parses and validates a netting plan, into a form that the solver need not check again.

mod attribute;
mod column;
mod field;
mod json;
pub(crate) mod op;
mod tiers;
mod tree;

pub(crate) use attribute::{AttributeId, Content, Role, Selector};
pub use column::{CellSource, ColumnKind, ColumnSpec, Derive, Locator};
use field::{Field, Object, quoted};
use json::Json;
pub(crate) use op::{NodeId, Op, StageId, Tolerance};
pub use op::{Outcome, Stage};
use tree::TreeParser;

use crate::limits::MAX_ATTRIBUTES;
use crate::{NettingError, Result};

/// A validated plan. Only the SQL of its computed attributes (derives) is unchecked;
/// [`LedgerBuilder`](crate::LedgerBuilder) checks their types.
#[derive(Debug)]
pub struct Plan {
    columns: Vec<ColumnSpec>,
    derives: Vec<Derive>,
    canonical: String,
    scale: u8,
    pub(crate) primary: AttributeId,
    pub(crate) root: NodeId,
    pub(crate) ops: Vec<Op>,
    pub(crate) stages: Vec<Stage>,
    pub(crate) selectors: Vec<Selector>,
}

impl Plan {
    /// Parses a plan from JSON. An error says where in the plan the mistake is, and what was expected there.
    pub fn parse(text: &str) -> Result<Self> {
        let json = Json::parse(text)?;
        let plan = Field { json: &json, place: String::new() }.object()?;
        let plan = plan.only(&["columns", "derive", "primary", "root"])?;
        let (columns, derives) = read_attributes(&plan)?;
        let attributes: Vec<_> =
            (columns.iter().map(|column| (column.name.as_str(), Some(Content::from(&column.kind)))))
                .chain(derives.iter().map(|derive| (derive.name.as_str(), None)))
                .collect();

        let mut tree = TreeParser::new(&attributes);
        let field = plan.need("primary")?;
        let primary = tree.find(&field)?;
        let Some(&ColumnSpec { kind: ColumnKind::Amount { scale }, .. }) = columns.get(primary.0) else {
            return Err(field.expected("a column of kind amount"));
        };
        let root = tree.root(&plan.need("root")?, primary)?;

        let TreeParser { ops, stages, selectors, .. } = tree;
        let canonical = serde_json::to_string(&json).map_err(|error| NettingError::at("", error.to_string()))?;
        Ok(Self { columns, derives, canonical, scale, primary, root, ops, stages, selectors })
    }

    /// The columns, in the plan's order. Error messages refer to the column at index `i` as `columns[i]`.
    pub fn columns(&self) -> &[ColumnSpec] {
        &self.columns
    }

    /// The derives, in the plan's order. Error messages refer to the derive at index `i` as `derive[i]`.
    pub fn derives(&self) -> &[Derive] {
        &self.derives
    }

    /// The index of the primary column: the amount that is netted, and that each row's allocations must sum to.
    pub fn primary(&self) -> usize {
        self.primary.0
    }

    /// The number of decimal places in the primary amount.
    pub fn scale(&self) -> u8 {
        self.scale
    }

    /// Returns whether the solver reads the named attribute. An attribute that it does not read may still be needed to
    /// compute another attribute, or be shown in the report.
    pub fn uses(&self, attribute: &str) -> bool {
        self.selectors.iter().any(|selector| self.name(selector.attribute) == attribute)
    }

    /// The plan as canonical JSON, which does not depend on the input's whitespace or key order.
    pub fn canonical(&self) -> &str {
        &self.canonical
    }

    pub(crate) fn attributes(&self) -> usize {
        self.columns.len() + self.derives.len()
    }

    pub(crate) fn name(&self, attribute: AttributeId) -> &str {
        self.columns
            .get(attribute.0)
            .map_or_else(|| &self.derives[attribute.0 - self.columns.len()].name, |column| &column.name)
    }
}

fn read_attributes(plan: &Object) -> Result<(Vec<ColumnSpec>, Vec<Derive>)> {
    let mut taken: Vec<(String, String)> = Vec::new();
    let mut claim = |name: &str, field: &Field| {
        if let Some((_, first)) = taken.iter().find(|(known, _)| known == name) {
            let problem = format!("the lane {} is already defined at {first}; choose another name", quoted(name));
            return Err(NettingError::at(&format!("{}.name", field.place), problem));
        }
        if taken.len() == MAX_ATTRIBUTES {
            return Err(field.refuse("the plan has more than the limit of 1,024 columns and derives"));
        }
        taken.push((name.to_owned(), field.place.clone()));
        Ok(())
    };
    let mut columns = Vec::new();
    let mut derives = Vec::new();
    for field in plan.need("columns")?.list()? {
        let column = ColumnSpec::read(&field)?;
        claim(&column.name, &field)?;
        columns.push(column);
    }
    if let Some(list) = plan.get("derive") {
        for field in list.list()? {
            let derive = Derive::read(&field)?;
            claim(&derive.name, &field)?;
            derives.push(derive);
        }
    }
    Ok((columns, derives))
}
