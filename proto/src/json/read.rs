//! JSON to [`Plan`]. Only the shape is checked here; the planner checks the meaning.

use serde_json::value::RawValue;

use super::fields::{Fields, Located};
use super::{JsonError, Spelled};
use crate::limits::{PLAN_BYTES, PLAN_NESTING};
use crate::{
    Aggregate, AggregateFunction, Bound, Constraints, Direction, Emit, Operator, OperatorType, Plan, PlanEdge, Scalar,
    SortKey, Source, TypeRef, scalar,
};

const PLAN: &str = "the plan";

/// Reads a plan from its JSON form.
pub fn parse_plan(json: &str) -> Result<Plan, JsonError> {
    let refuse = |problem: String| JsonError { place: PLAN.to_owned(), problem };
    if json.len() > PLAN_BYTES {
        return Err(refuse(format!("it is larger than the limit of {} MiB", PLAN_BYTES >> 20)));
    }
    if nesting(json) > PLAN_NESTING {
        return Err(refuse(format!("it nests deeper than the limit of {PLAN_NESTING} levels")));
    }
    let raw: &RawValue = serde_json::from_str(json.trim_start_matches('\u{feff}'))
        .map_err(|error| refuse(format!("it is not JSON: {error}")))?;
    let mut positions = 0..;
    Located { raw, place: PLAN }.object(|fields| {
        Ok(Plan {
            plan_version: fields.optional("plan_version", |value| value.parse("the number 1"))?,
            snapshot: fields.optional("snapshot", whole)?,
            operators: fields.list("operators", |value| {
                let place = format!("operators[{}]", positions.next().unwrap_or_default());
                Located { raw: value.raw, place: &place }.object(operator)
            })?,
            edges: fields.list("edges", |value| {
                value.object(|edge| {
                    Ok(PlanEdge { from: edge.optional("from", whole)?, to: edge.optional("to", whole)? })
                })
            })?,
        })
    })
}

/// The deepest nesting of brackets in `json`, counted without parsing it.
fn nesting(json: &str) -> usize {
    let mut depth = 0_usize;
    let mut deepest = 0;
    let mut quoted = false;
    let mut escaped = false;
    for byte in json.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

fn operator(fields: &mut Fields<'_>) -> Result<Operator, JsonError> {
    let op_id = fields.optional("op_id", whole)?;
    if let Some(id) = op_id {
        fields.place = format!("operator {id}");
    }
    Ok(Operator {
        op_id,
        op_type: spelled::<OperatorType>(fields, "op_type")?,
        inputs: fields.list("inputs", whole)?,
        outputs: fields.list("outputs", whole)?,
        snapshot: fields.optional("snapshot", whole)?,
        constraints: fields.optional("constraints", |value| value.object(constraints))?,
        projections: fields.list("projections", text)?,
        source: spelled::<Source>(fields, "source")?,
        index: fields.optional("index", text)?,
        table: fields.optional("table", text)?,
        prefix: fields.list("prefix", scalar)?,
        lower: fields.optional("lower", |value| value.object(bound))?,
        upper: fields.optional("upper", |value| value.object(bound))?,
        descending: fields.optional("descending", boolean)?,
        start: fields.list("start", text)?,
        traversal_depth: fields.optional("traversal_depth", whole)?,
        direction: spelled::<Direction>(fields, "direction")?,
        emit: spelled::<Emit>(fields, "emit")?,
        group_by: fields.list("group_by", text)?,
        aggregates: fields.list("aggregates", |value| value.object(aggregate))?,
        limit: fields.optional("limit", whole)?,
        offset: fields.optional("offset", whole)?,
        order_by: fields.list("order_by", |value| value.object(sort_key))?,
    })
}

fn constraints(fields: &mut Fields<'_>) -> Result<Constraints, JsonError> {
    Ok(Constraints {
        kind: fields.list("kind", text)?,
        artifact_id: fields.list("artifact_id", text)?,
        type_tag: fields.list("type_tag", type_ref)?,
        tgk_edge_id: fields.list("tgk_edge_id", text)?,
        from_node: fields.list("from_node", text)?,
        edge_type: fields.list("edge_type", type_ref)?,
        to_node: fields.list("to_node", text)?,
        role: fields.list("role", text)?,
        node_id: fields.list("node_id", text)?,
        logseq_min: fields.optional("logseq_min", whole)?,
        logseq_max: fields.optional("logseq_max", whole)?,
        r#where: fields.optional("where", text)?,
    })
}

fn bound(fields: &mut Fields<'_>) -> Result<Bound, JsonError> {
    Ok(Bound { value: fields.nullable("value", scalar)?, inclusive: fields.optional("inclusive", boolean)? })
}

fn aggregate(fields: &mut Fields<'_>) -> Result<Aggregate, JsonError> {
    Ok(Aggregate {
        function: spelled::<AggregateFunction>(fields, "function")?,
        column: fields.optional("column", text)?,
        alias: fields.optional("as", text)?,
    })
}

fn sort_key(fields: &mut Fields<'_>) -> Result<SortKey, JsonError> {
    Ok(SortKey { column: fields.optional("column", text)?, descending: fields.optional("descending", boolean)? })
}

fn spelled<E: Spelled>(fields: &mut Fields<'_>, name: &'static str) -> Result<i32, JsonError> {
    let read = |value: Located<'_>| {
        let written = text(value).unwrap_or_default();
        let found = E::SPELLINGS.iter().find(|(_, spelling)| *spelling == written);
        found.map(|(variant, _)| (*variant).into()).ok_or_else(|| value.expected(&format!("one of {}", E::choices())))
    };
    Ok(fields.optional(name, read)?.unwrap_or_default())
}

/// Reads an unsigned integer. Quoted digits are accepted too, because a language whose numbers are all floats has no
/// other way to write a 64-bit integer exactly.
fn whole(value: Located<'_>) -> Result<u64, JsonError> {
    value.raw.get().trim_matches('"').parse().map_err(|_| value.expected("a whole number, 0 or more"))
}

fn text(value: Located<'_>) -> Result<String, JsonError> {
    value.parse("text in quotes")
}

fn boolean(value: Located<'_>) -> Result<bool, JsonError> {
    value.parse("true or false")
}

fn type_ref(value: Located<'_>) -> Result<TypeRef, JsonError> {
    text(value)
        .map(TypeRef::name)
        .or_else(|_| value.parse("a type's name, or a tag up to 4294967295").map(TypeRef::tag))
}

fn scalar(value: Located<'_>) -> Result<Scalar, JsonError> {
    let written = value.raw.get();
    let value = match written.as_bytes().first() {
        Some(b'n') => None,
        Some(b't' | b'f') => Some(scalar::Value::Boolean(written == "true")),
        Some(b'"') => Some(scalar::Value::Text(text(value)?)),
        Some(b'-' | b'0'..=b'9') => Some(scalar::Value::Number(written.to_owned())),
        _ => return Err(value.expected("text, a number, true, false or null")),
    };
    Ok(Scalar { value })
}
