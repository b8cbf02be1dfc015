//! Checks the shape of a plan: its fields, and that its operators form a DAG with one result.

use std::collections::{BTreeMap, BTreeSet};

use backsight_proto::json::Spelled;
use backsight_proto::limits::{PLAN_BYTES, PLAN_OPERATORS};
use backsight_proto::{Direction, Emit, Operator, OperatorType, Plan, Source};
use backsight_runtime::{QueryError, Result, refuse};
use itertools::Itertools;
use prost::Message;

/// A plan whose DAG and fields are known to be sound. Its columns are checked as its steps are built.
#[derive(Debug)]
pub(crate) struct ValidPlan {
    /// In topological order, so the last is the result. The order depends only on the DAG and the ids.
    operators: Vec<ValidOperator>,
}

#[derive(Debug)]
pub(crate) struct ValidOperator {
    pub id: u64,
    pub kind: OperatorType,
    /// Indexes into the plan's operators.
    pub inputs: Vec<usize>,
    pub fields: Operator,
}

impl ValidPlan {
    pub(crate) fn operators(&self) -> &[ValidOperator] {
        &self.operators
    }
}

impl TryFrom<Plan> for ValidPlan {
    type Error = QueryError;

    fn try_from(plan: Plan) -> Result<Self> {
        match plan.plan_version {
            Some(1) => {}
            Some(version) => refuse!("plan_version: this Backsight knows version 1, not {version}"),
            None => refuse!("plan_version: it is missing; write \"plan_version\": 1"),
        }
        if !(1..=PLAN_OPERATORS).contains(&plan.operators.len()) {
            refuse!("operators: a plan has 1 to {PLAN_OPERATORS} operators, not {}", plan.operators.len());
        }
        if plan.encoded_len() > PLAN_BYTES {
            refuse!("a plan may have at most 16 MiB");
        }
        let mut by_id = BTreeMap::new();
        for (at, operator) in plan.operators.iter().enumerate() {
            let Some(id) = operator.op_id else { refuse!("operators[{at}]: it has no op_id") };
            if by_id.insert(id, operator).is_some() {
                refuse!("operator {id}: two operators have this op_id");
            }
        }
        let inputs = inputs_of(&plan, &by_id)?;
        let order = sort(&inputs)?;
        let position: BTreeMap<_, _> = order.iter().enumerate().map(|(at, id)| (*id, at)).collect();
        let operators = order.iter().map(|id| {
            let fields = by_id[id].clone();
            let is_last = Some(id) == order.last();
            let inputs = inputs[id].iter().map(|input| position[input]).collect();
            let operator = ValidOperator { id: *id, kind: fields.op_type(), inputs, fields };
            check_fields(&operator, is_last).map_err(|error| error.at(format_args!("operator {id}"))).map(|()| operator)
        });
        Ok(Self { operators: operators.try_collect()? })
    }
}

type Inputs = BTreeMap<u64, BTreeSet<u64>>;

/// The inputs of each operator. A plan may give them as `inputs`, `outputs` or `edges`. If it uses more than one of
/// those fields, they must agree.
fn inputs_of(plan: &Plan, by_id: &BTreeMap<u64, &Operator>) -> Result<Inputs> {
    let mut listed = Vec::new();
    for (at, edge) in plan.edges.iter().enumerate() {
        let (Some(from), Some(to)) = (edge.from, edge.to) else { refuse!("edges[{at}]: it needs `from` and `to`") };
        listed.push((from, to));
    }
    let by_inputs =
        by_id.iter().flat_map(|(id, operator)| operator.inputs.iter().map(|input| (*input, *id))).collect_vec();
    let by_outputs =
        by_id.iter().flat_map(|(id, operator)| operator.outputs.iter().map(|output| (*id, *output))).collect_vec();

    let mut inputs: Inputs = by_id.keys().map(|id| (*id, BTreeSet::new())).collect();
    for (field, edges) in [("inputs", &by_inputs), ("outputs", &by_outputs), ("edges", &listed)] {
        if let Some((from, to)) = edges.iter().duplicates().next() {
            refuse!("operator {to}: `{field}` has operator {from} feeding it twice");
        }
        for &(from, to) in edges {
            match (by_id.contains_key(&from), inputs.get_mut(&to)) {
                (true, Some(inputs)) => inputs.insert(from),
                (false, _) => refuse!("operator {to}: `{field}` has it fed by operator {from}, which does not exist"),
                (true, None) => refuse!("operator {from}: `{field}` has it feed operator {to}, which does not exist"),
            };
        }
    }
    let [by_inputs, by_outputs, listed] = [by_inputs, by_outputs, listed].map(BTreeSet::from_iter);
    for (to, from) in inputs.iter().flat_map(|(to, inputs)| inputs.iter().map(move |from| (*to, *from))) {
        let ways = [
            (format!("operator {to}: `inputs`"), !by_id[&to].inputs.is_empty(), &by_inputs),
            (format!("operator {from}: `outputs`"), !by_id[&from].outputs.is_empty(), &by_outputs),
            ("`edges`".to_owned(), !listed.is_empty(), &listed),
        ];
        if let Some((place, ..)) = ways.iter().find(|(_, is_used, edges)| *is_used && !edges.contains(&(from, to))) {
            refuse!("{place} leaves out that operator {from} feeds operator {to}, which the plan says elsewhere");
        }
    }
    Ok(inputs)
}

/// Sorts the operator ids topologically. Refuses a plan with a cycle, or with more than one operator whose output
/// nothing reads.
fn sort(inputs: &Inputs) -> Result<Vec<u64>> {
    let mut consumers: BTreeMap<u64, Vec<u64>> = inputs.keys().map(|id| (*id, Vec::new())).collect();
    for (id, inputs) in inputs {
        inputs.iter().for_each(|input| consumers.entry(*input).or_default().push(*id));
    }
    let mut waiting = inputs.clone();
    let mut ready: BTreeSet<_> = inputs.iter().filter(|(_, inputs)| inputs.is_empty()).map(|(id, _)| *id).collect();
    let mut order = Vec::new();
    while let Some(id) = ready.pop_first() {
        order.push(id);
        waiting.remove(&id);
        for consumer in &consumers[&id] {
            if waiting.get_mut(consumer).is_some_and(|inputs| inputs.remove(&id) && inputs.is_empty()) {
                ready.insert(*consumer);
            }
        }
    }
    // An operator that could not be sorted is on a cycle or downstream of one. To name an operator on the cycle itself,
    // follow unsorted inputs for as many hops as there are unsorted operators.
    if let Some(id) = std::iter::successors(waiting.keys().next(), |id| waiting[id].first()).nth(waiting.len()) {
        refuse!("operator {id}: it feeds itself, through a cycle");
    }
    let results = consumers.iter().filter(|(_, consumers)| consumers.is_empty()).map(|(id, _)| id).collect_vec();
    if results.len() > 1 {
        refuse!("operators {}: each feeds nothing, and a plan has one result", results.iter().join(", "));
    }
    Ok(order)
}

fn check_fields(operator: &ValidOperator, is_last: bool) -> Result<()> {
    use OperatorType::*;
    let kind = operator.kind;
    let fields = &operator.fields;
    let name = operator.kind.spelling();
    let (inputs, wanted) = match kind {
        Unspecified => refuse!("it needs an op_type, one of {}", OperatorType::choices()),
        SegmentScan if fields.table.is_some() => (0..=1, "at most one input"),
        SegmentScan => (0..=0, "no inputs"),
        TgkTraversal => (0..=usize::MAX, ""),
        Merge | ShardDispatch => (1..=usize::MAX, "at least one input"),
        _ => (1..=1, "one input"),
    };
    if !inputs.contains(&operator.inputs.len()) {
        refuse!("{name} takes {wanted}, and this has {}", operator.inputs.len());
    }

    let is_index_scan = kind == SegmentScan && fields.index.is_some();
    let taken = [
        (
            "constraints",
            fields.constraints.is_some(),
            matches!(kind, SegmentScan | SimdFilter | IndexFilter | TgkTraversal),
        ),
        ("projections", !fields.projections.is_empty(), kind == Projection || is_last),
        ("source", fields.source != 0, kind == SegmentScan),
        ("table", fields.table.is_some(), kind == SegmentScan),
        ("index", fields.index.is_some(), kind == SegmentScan),
        ("prefix", !fields.prefix.is_empty(), is_index_scan),
        ("lower", fields.lower.is_some(), is_index_scan),
        ("upper", fields.upper.is_some(), is_index_scan),
        ("descending", fields.descending.is_some(), is_index_scan),
        ("start", !fields.start.is_empty(), kind == TgkTraversal),
        ("traversal_depth", fields.traversal_depth.is_some(), kind == TgkTraversal),
        ("direction", fields.direction != 0, kind == TgkTraversal),
        ("emit", fields.emit != 0, kind == TgkTraversal),
        ("group_by", !fields.group_by.is_empty(), kind == Aggregation),
        ("aggregates", !fields.aggregates.is_empty(), kind == Aggregation),
        ("limit", fields.limit.is_some(), kind == LimitOffset),
        ("offset", fields.offset.is_some(), kind == LimitOffset),
        ("order_by", !fields.order_by.is_empty(), kind == LimitOffset),
    ];
    match taken.iter().find(|(_, is_set, is_taken)| *is_set && !is_taken) {
        Some(("projections", ..)) => refuse!("only a Projection or the last operator takes `projections`"),
        Some((field, ..)) if kind == SegmentScan && ["prefix", "lower", "upper", "descending"].contains(field) => {
            refuse!("`{field}` needs an `index`")
        }
        Some((field, ..)) => refuse!("{name} does not take `{field}`"),
        None => {}
    }
    check_known::<Source>("source", fields.source)?;
    check_known::<Direction>("direction", fields.direction)?;
    check_known::<Emit>("emit", fields.emit)?;
    match kind {
        SegmentScan if fields.table.is_some() && (is_index_scan || fields.source != 0) => {
            refuse!("a scan of a `table` takes no `index` or `source`")
        }
        SegmentScan if is_index_scan && fields.source() == Source::Edges => refuse!("an index holds no edges"),
        TgkTraversal if fields.traversal_depth == Some(0) => {
            refuse!("`traversal_depth` is 1 or more; leave it out for no limit")
        }
        Projection if fields.projections.is_empty() => refuse!("Projection needs `projections`"),
        Aggregation if fields.group_by.is_empty() && fields.aggregates.is_empty() => {
            refuse!("Aggregation needs `aggregates` or `group_by`")
        }
        _ => Ok(()),
    }
}

/// Refuses an unknown enum value. Protobuf decoding accepts any number, so a value added by a later version of
/// Backsight would otherwise be read as the enum's default.
fn check_known<T: Spelled>(field: &str, number: i32) -> Result<()> {
    T::try_from(number).map(drop).or_else(|_| refuse!("`{field}` is one of {}, not {number}", T::choices()))
}
