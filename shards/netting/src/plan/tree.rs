//! Parses the operator tree under a plan's `root` field into flat lists: the operators, the *stages* (the ways in which
//! a group can be made) and the *selectors* (the references to attributes).

use itertools::Itertools;

use super::field::{Field, Object, unknown};
use super::json::Json;
use super::op::{Partition, Pivot, RESIDUAL, Small, Soak, Windowed};
use super::{AttributeId, Content, NodeId, Op, Outcome, Role, Selector, Stage, StageId, Tolerance, tiers};
use crate::Result;
use crate::flow::Flow;
use crate::limits::MAX_OPERATORS;

const DEFAULT_PASSES: u64 = 16;
const DEFAULT_CAP: u64 = 256;

/// Each operator, and its fields.
const OPS: [(&str, &[&str]); 14] = [
    ("seq", &["steps"]),
    ("partition", &["by", "inner"]),
    ("branch", &["pred", "and_then", "or_else"]),
    ("fixed_point", &["inner", "max"]),
    ("label", &["tag", "inner"]),
    ("agg_net", &["key", "tol", "distinct"]),
    ("exact", &[]),
    ("signal", &["signals", "tol", "cap"]),
    ("running_zero", &["order", "tol"]),
    ("windowed", &["order", "width", "inner"]),
    ("pivot", &["amount", "inner"]),
    ("flow", &["day", "tokens", "window", "penalty", "cap", "cost"]),
    ("soak_small", &["origin", "by", "max_abs", "max_bps"]),
    ("soak_all", &["origin", "by"]),
];

/// What a node inherits from the operators above it.
#[derive(Clone, Copy)]
struct Scope<'a> {
    reason: Option<&'a str>,
    /// The attribute that the node's amounts are measured in.
    numeraire: AttributeId,
    partitioned: bool,
    windows: usize,
}

/// Parses the operator tree. Collects its operators, the ways in which they make groups (`stages`), and their
/// references to attributes (`selectors`).
pub(super) struct TreeParser<'a> {
    /// Each attribute's name and type. The type is `None` for an attribute computed by SQL (a derive), since it is not
    /// known yet.
    attributes: &'a [(&'a str, Option<Content>)],
    operators: usize,
    pub ops: Vec<Op>,
    pub stages: Vec<Stage>,
    pub selectors: Vec<Selector>,
}

impl<'a> TreeParser<'a> {
    pub fn new(attributes: &'a [(&'a str, Option<Content>)]) -> Self {
        Self { attributes, operators: 0, ops: Vec::new(), stages: Vec::new(), selectors: Vec::new() }
    }

    pub fn root(&mut self, field: &Field, primary: AttributeId) -> Result<NodeId> {
        self.select(primary, Role::Amount, "primary")?;
        self.node(field, Scope { reason: None, numeraire: primary, partitioned: false, windows: 0 })
    }

    /// Looks up the attribute (a column or a computed value) that `field` names.
    pub fn find(&self, field: &Field) -> Result<AttributeId> {
        let name = match field.json {
            Json::Text(name) => name,
            Json::Object(_) => field.object()?.only(&["col"])?.need("col")?.text()?,
            _ => return Err(field.expected("a lane's name, or {\"col\": name}")),
        };
        let names = || self.attributes.iter().map(|(name, _)| *name);
        let attribute = names().position(|known| known == name).map(AttributeId);
        attribute.ok_or_else(|| field.refuse(unknown("lane", name, &names().collect_vec())))
    }

    fn attribute(&mut self, field: &Field, role: Role) -> Result<AttributeId> {
        self.select(self.find(field)?, role, &field.place)
    }

    fn select(&mut self, attribute: AttributeId, role: Role, place: &str) -> Result<AttributeId> {
        let selector = Selector { attribute, role, place: place.to_owned() };
        if let (name, Some(content)) = self.attributes[attribute.0] {
            selector.admit(name, content)?;
        }
        self.selectors.push(selector);
        Ok(attribute)
    }

    fn stage(&mut self, origin: &str, outcome: Outcome, scope: Scope) -> StageId {
        let stage = Stage { origin: origin.to_owned(), reason: scope.reason.map(str::to_owned), outcome };
        let position = self.stages.iter().position(|known| *known == stage).unwrap_or_else(|| {
            self.stages.push(stage);
            self.stages.len() - 1
        });
        StageId(position as u16)
    }

    fn node(&mut self, field: &Field, scope: Scope) -> Result<NodeId> {
        self.operators += 1;
        if self.operators > MAX_OPERATORS {
            return Err(field.refuse("the plan has more than the limit of 1,024 operators"));
        }
        let (name, node) = open(field)?;
        let op = match name {
            "label" => {
                let tag = node.need("tag")?.name()?;
                let reason = scope.reason.into_iter().chain([tag]).join(": ");
                return self.node(&node.need("inner")?, Scope { reason: Some(&reason), ..scope });
            }
            "seq" => Op::Seq(node.need("steps")?.list()?.map(|step| self.node(&step, scope)).try_collect()?),
            "partition" => Op::Partition(self.partition(&node, scope)?),
            "branch" => Op::Branch {
                pred: self.attribute(&node.need("pred")?, Role::Key)?,
                and_then: self.node(&node.need("and_then")?, scope)?,
                or_else: self.node(&node.need("or_else")?, scope)?,
            },
            "fixed_point" => Op::FixedPoint {
                max: node.optional("max", |max| max.whole(1..=u64::MAX))?.unwrap_or(DEFAULT_PASSES),
                inner: self.node(&node.need("inner")?, scope)?,
            },
            "windowed" => Op::Windowed(Windowed {
                order: self.attribute(&node.need("order")?, Role::Order)?,
                width: node.need("width")?.whole(1..=u64::MAX)?,
                inner: self.node(&node.need("inner")?, Scope { windows: scope.windows + 1, ..scope })?,
                nesting: scope.windows,
            }),
            "pivot" => {
                let from = self.select(scope.numeraire, Role::Amount, &node.place)?;
                let to = self.attribute(&node.need("amount")?, Role::Amount)?;
                Op::Pivot(Pivot { from, to, inner: self.node(&node.need("inner")?, Scope { numeraire: to, ..scope })? })
            }
            "soak_small" => {
                let small = self.small(&node, scope)?;
                Op::Soak(self.soak(&node, Some(small), scope)?)
            }
            "soak_all" => Op::Soak(self.soak(&node, None, scope)?),
            _ => self.matcher(name, &node, scope)?,
        };
        self.ops.push(op);
        Ok(NodeId(self.ops.len() - 1))
    }

    fn partition(&mut self, node: &Object, scope: Scope) -> Result<Partition> {
        let first = self.selectors.len();
        Ok(Partition {
            by: self.attribute(&node.need("by")?, Role::Key)?,
            inner: self.node(&node.need("inner")?, Scope { partitioned: true, ..scope })?,
            is_distributable: !scope.partitioned && scope.windows == 0,
            selectors: first..self.selectors.len(),
        })
    }

    fn matcher(&mut self, name: &str, node: &Object, scope: Scope) -> Result<Op> {
        let stage = self.stage(name, Outcome::Matched, scope);
        let tol = node.optional("tol", tolerance)?.unwrap_or_default();
        let cap = node.optional("cap", Field::natural)?.unwrap_or(DEFAULT_CAP);
        Ok(match name {
            "agg_net" => Op::AggNet {
                key: self.attribute(&node.need("key")?, Role::Key)?,
                distinct: node.optional("distinct", |attribute| self.attribute(attribute, Role::Key))?,
                tol,
                stage,
            },
            "signal" => Op::Signal { signals: self.attribute(&node.need("signals")?, Role::Signals)?, tol, cap, stage },
            "running_zero" => Op::RunningZero { order: self.attribute(&node.need("order")?, Role::Order)?, tol, stage },
            "flow" => Op::Flow(Flow {
                day: self.attribute(&node.need("day")?, Role::Order)?,
                tokens: node.optional("tokens", |attribute| self.attribute(attribute, Role::Tokens))?,
                cost_model: tiers::read(node)?,
                place: node.place.clone(),
                cap,
                stage,
            }),
            _ => Op::Exact { stage },
        })
    }

    fn small(&mut self, node: &Object, scope: Scope) -> Result<Small> {
        let floor = node.optional("max_abs", Field::natural)?;
        let bps = node.optional("max_bps", Field::natural)?;
        if floor.or(bps).is_none() {
            return Err(node.refuse("nothing says what is small; give max_abs or max_bps, or use soak_all"));
        }
        let within = Tolerance { floor: floor.unwrap_or(0), bps: bps.unwrap_or(0) };
        Ok(Small { within, attribute: self.select(scope.numeraire, Role::Amount, &node.place)? })
    }

    fn soak(&mut self, node: &Object, small: Option<Small>, scope: Scope) -> Result<Soak> {
        let origin = node.need("origin")?;
        if origin.name()? == RESIDUAL {
            return Err(
                origin.refuse("\"residual\" is the origin of open items; choose another, such as \"write_off\"")
            );
        }
        let by = node.optional("by", |attribute| self.attribute(attribute, Role::Key))?;
        Ok(Soak { by, small, stage: self.stage(origin.name()?, Outcome::WrittenOff, scope) })
    }
}

/// A node's operator name and its fields. Refuses a field that the operator does not have.
fn open<'a>(field: &Field<'a>) -> Result<(&'a str, Object<'a>)> {
    let node = field.object()?;
    let name = node.need("op")?.word("op", &OPS.map(|(name, _)| name))?;
    if let ("exact", Some(tol)) = (name, node.get("tol")) {
        return Err(tol.refuse("exact pairs equal magnitudes and takes no tol; to allow slack, use agg_net"));
    }
    let fields = OPS.iter().filter(|(op, _)| *op == name).flat_map(|(_, fields)| fields.iter().copied());
    Ok((name, node.only(&["op"].into_iter().chain(fields).collect_vec())?))
}

fn tolerance(field: &Field) -> Result<Tolerance> {
    match field.json {
        Json::Whole(_) => Ok(Tolerance { bps: 0, floor: field.natural()? }),
        Json::Object(_) => {
            let tol = field.object()?.only(&["bps", "floor"])?;
            Ok(Tolerance {
                bps: tol.need("bps")?.natural()?,
                floor: tol.optional("floor", Field::natural)?.unwrap_or(0),
            })
        }
        _ => Err(field.expected("whole minor units (5 for 0.05), or {\"bps\": 10, \"floor\": 1}")),
    }
}
