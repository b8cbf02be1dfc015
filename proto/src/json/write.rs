//! [`Plan`] to JSON, one operator a line.

use super::Spelled;
use crate::{
    AggregateFunction, Bound, Constraints, Direction, Emit, Operator, OperatorType, Plan, Scalar, Source, TypeRef,
    scalar, type_ref,
};

/// Writes a plan in its JSON form.
pub fn plan_to_json(plan: &Plan) -> String {
    Object::default()
        .optional("plan_version", plan.plan_version)
        .optional("snapshot", plan.snapshot)
        .list("operators", &plan.operators, |each| format!("\n  {}", operator(each)))
        .list("edges", &plan.edges, |edge| Object::default().optional("from", edge.from).optional("to", edge.to).end())
        .end()
}

fn operator(operator: &Operator) -> String {
    Object::default()
        .optional("op_id", operator.op_id)
        .spelled::<OperatorType>("op_type", operator.op_type)
        .list("inputs", &operator.inputs, u64::to_string)
        .list("outputs", &operator.outputs, u64::to_string)
        .optional("snapshot", operator.snapshot)
        .spelled::<Source>("source", operator.source)
        .text("index", &operator.index)
        .text("table", &operator.table)
        .list("prefix", &operator.prefix, Scalar::to_json)
        .optional("lower", operator.lower.as_ref().map(bound))
        .optional("upper", operator.upper.as_ref().map(bound))
        .optional("descending", operator.descending)
        .texts("start", &operator.start)
        .optional("traversal_depth", operator.traversal_depth)
        .spelled::<Direction>("direction", operator.direction)
        .spelled::<Emit>("emit", operator.emit)
        .optional("constraints", operator.constraints.as_ref().map(constraints))
        .texts("group_by", &operator.group_by)
        .list("aggregates", &operator.aggregates, |each| {
            let function = Object::default().spelled::<AggregateFunction>("function", each.function);
            function.text("column", &each.column).text("as", &each.alias).end()
        })
        .list("order_by", &operator.order_by, |key| {
            Object::default().text("column", &key.column).optional("descending", key.descending).end()
        })
        .optional("limit", operator.limit)
        .optional("offset", operator.offset)
        .texts("projections", &operator.projections)
        .end()
}

fn constraints(constraints: &Constraints) -> String {
    Object::default()
        .texts("kind", &constraints.kind)
        .texts("artifact_id", &constraints.artifact_id)
        .list("type_tag", &constraints.type_tag, type_ref)
        .texts("tgk_edge_id", &constraints.tgk_edge_id)
        .texts("from_node", &constraints.from_node)
        .list("edge_type", &constraints.edge_type, type_ref)
        .texts("to_node", &constraints.to_node)
        .texts("role", &constraints.role)
        .texts("node_id", &constraints.node_id)
        .optional("logseq_min", constraints.logseq_min)
        .optional("logseq_max", constraints.logseq_max)
        .text("where", &constraints.r#where)
        .end()
}

fn bound(bound: &Bound) -> String {
    Object::default()
        .optional("value", bound.value.as_ref().map(Scalar::to_json))
        .optional("inclusive", bound.inclusive)
        .end()
}

fn type_ref(type_ref: &TypeRef) -> String {
    match &type_ref.value {
        Some(type_ref::Value::Tag(tag)) => tag.to_string(),
        Some(type_ref::Value::Name(name)) => quoted(name),
        None => "null".to_owned(),
    }
}

impl Scalar {
    /// The value as JSON text.
    pub fn to_json(&self) -> String {
        match &self.value {
            Some(scalar::Value::Boolean(value)) => value.to_string(),
            Some(scalar::Value::Number(digits)) => digits.clone(),
            Some(scalar::Value::Text(text)) => quoted(text),
            None => "null".to_owned(),
        }
    }
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Builds a JSON object. Absent values and empty lists are omitted.
#[derive(Default)]
struct Object(Vec<String>);

impl Object {
    fn optional(mut self, name: &str, json: Option<impl std::fmt::Display>) -> Self {
        self.0.extend(json.map(|json| format!("\"{name}\": {json}")));
        self
    }

    fn text(self, name: &str, text: &Option<String>) -> Self {
        self.optional(name, text.as_deref().map(quoted))
    }

    fn list<T>(self, name: &str, items: &[T], write: impl Fn(&T) -> String) -> Self {
        let items: Vec<String> = items.iter().map(write).collect();
        self.optional(name, (!items.is_empty()).then(|| format!("[{}]", items.join(", "))))
    }

    fn texts(self, name: &str, texts: &[String]) -> Self {
        self.list(name, texts, |text| quoted(text))
    }

    fn spelled<E: Spelled>(self, name: &str, number: i32) -> Self {
        let json = E::try_from(number).map_or_else(|_| number.to_string(), |value| quoted(value.spelling()));
        self.optional(name, (number != 0).then_some(json))
    }

    fn end(self) -> String {
        format!("{{{}}}", self.0.join(", "))
    }
}
