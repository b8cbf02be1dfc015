//! The relational algebra into which a query is bound, before it becomes a DataFusion plan.
//!
//! Every column has a [`Name`] that is unique in the statement, such as `qty#7`, so no later pass can confuse two
//! columns. Most operators output all the columns of their inputs, and [`lower()`] drops the unused ones. The
//! exceptions are aggregates and unions, which list their output columns, and semi and anti joins, which output the
//! columns of only one side.
//!
//! A relation may use a column that none of its inputs has. Such a column is *free*, and belongs to an outer query.

mod builder;
mod call;
mod decorrelate;
mod dependency;
mod lower;
mod order;
mod subquery;

use std::collections::BTreeSet;
use std::sync::Arc;

pub(crate) use builder::Builder;
pub(crate) use call::{Call, Function};
use datafusion::catalog::TableProvider;
use datafusion::common::{JoinType, TableReference};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Operator, SortExpr, WindowFrame, lit};
use datafusion::prelude::ident;
pub(crate) use decorrelate::replace;
pub(crate) use lower::lower;
pub(crate) use order::in_order;
pub(crate) use subquery::{Kind, Subquery};

/// The most operators in a statement. Each use of a common table expression copies it, so a short statement could
/// otherwise expand to billions of operators.
const MAX_OPERATORS: usize = 10_000;

/// The unique name of a column.
pub(crate) type Name = String;

/// The columns that some expressions use.
pub(crate) fn used_by<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> BTreeSet<Name> {
    exprs.into_iter().flat_map(Expr::column_refs).map(|column| column.name.clone()).collect()
}

/// Sorts by a column, with nulls first.
pub(crate) fn ascending(column: &Name) -> SortExpr {
    ident(column).sort(true, true)
}

/// A relational operator. Some operands, such as grouping keys and sort keys, must be columns of the operator's input,
/// and cannot be general expressions.
#[derive(Clone, Debug)]
pub(crate) enum Op {
    /// Reads a table. `columns` names each column of `provider`, and `order` is the table's natural order.
    Scan {
        table: TableReference,
        provider: Arc<dyn TableProvider>,
        columns: Vec<Name>,
        order: Vec<SortExpr>,
    },
    /// Rows of constants. The first column holds each row's number, which gives the rows their natural order.
    Values {
        columns: Vec<Name>,
        rows: Vec<Vec<Expr>>,
    },
    /// One row of no columns.
    OneRow,
    /// Adds columns.
    Extend(Vec<(Name, Expr)>),
    /// Keeps the rows that meet all the conditions.
    Filter(Vec<Expr>),
    /// `is_lookup` marks a join that was added for a subquery. Such a join outputs each left row at most once.
    Join {
        kind: JoinType,
        conditions: Vec<Expr>,
        is_lookup: bool,
    },
    AsOf(AsOf),
    /// An aggregate with no keys is called a *total*. It outputs one row even if its input is empty.
    Aggregate {
        keys: Vec<Name>,
        calls: Vec<(Name, Call)>,
    },
    Window {
        partition: Vec<Name>,
        order: Vec<SortExpr>,
        calls: Vec<(Name, Call, WindowFrame)>,
    },
    /// Expands lists in parallel: row `n` has item `n` of each list. Each pair in `lists` is the output column for the
    /// items, and the input column that holds the list.
    Unnest {
        lists: Vec<(Name, Name)>,
        position: Name,
        keeps_empty: bool,
    },
    Sort(Vec<SortExpr>),
    Limit {
        skip: usize,
        fetch: Option<usize>,
    },
    /// The rows of all the inputs. `branches` has the columns to take from each.
    Union {
        columns: Vec<Name>,
        branches: Vec<Vec<Name>>,
    },
    /// A recursive union of two inputs. The second input runs repeatedly, each time on the rows of the previous round,
    /// until it produces no rows.
    Recursive {
        table: String,
        columns: Vec<Name>,
        branches: Vec<Vec<Name>>,
        is_distinct: bool,
    },
}

/// Joins each left row to the nearest right row that has the same keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct AsOf {
    /// For the left and the right side: the key columns, followed by the time column.
    pub columns: [Vec<Name>; 2],
    /// The comparison that a match must satisfy: `left time <operator> right time`.
    pub operator: Operator,
    /// Whether a left row with no match is kept.
    pub is_outer: bool,
    /// The order of right rows that have the same time.
    pub ties: Vec<SortExpr>,
}

impl Op {
    /// Returns the operator's expressions that are allowed to refer to columns of an outer query.
    fn exprs(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Extend(values) => values.iter_mut().map(|(_, value)| value).collect(),
            Self::Filter(conditions) | Self::Join { conditions, .. } => conditions.iter_mut().collect(),
            Self::Aggregate { calls, .. } => calls.iter_mut().flat_map(|(_, call)| call.exprs()).collect(),
            Self::Window { calls, .. } => calls.iter_mut().flat_map(|(_, call, _)| call.exprs()).collect(),
            _ => Vec::new(),
        }
    }

    /// Describes the operator's output. Returns the indices of the inputs whose columns it passes on, and the list of
    /// the other columns that it outputs.
    fn output(&self) -> (&'static [usize], Vec<Name>) {
        use JoinType::*;
        match self {
            Self::Scan { columns, .. }
            | Self::Values { columns, .. }
            | Self::Union { columns, .. }
            | Self::Recursive { columns, .. } => (&[], columns.clone()),
            Self::OneRow => (&[], Vec::new()),
            Self::Aggregate { keys, calls } => {
                (&[], keys.iter().chain(calls.iter().map(|call| &call.0)).cloned().collect())
            }
            Self::Extend(values) => (&[0], values.iter().map(|value| value.0.clone()).collect()),
            Self::Window { calls, .. } => (&[0], calls.iter().map(|call| call.0.clone()).collect()),
            Self::Unnest { lists, position, .. } => {
                (&[0], lists.iter().map(|list| &list.0).chain([position]).cloned().collect())
            }
            Self::Filter(_) | Self::Sort(_) | Self::Limit { .. } | Self::Join { kind: LeftSemi | LeftAnti, .. } => {
                (&[0], Vec::new())
            }
            Self::Join { kind: RightSemi | RightAnti, .. } => (&[1], Vec::new()),
            Self::Join { .. } | Self::AsOf(_) => (&[0, 1], Vec::new()),
        }
    }
}

/// A relation: an operator and its inputs. It is reference-counted, so cloning does not copy the tree.
#[derive(Clone, Debug)]
pub(crate) struct Rel(Arc<Node>);

#[derive(Debug)]
pub(crate) struct Node {
    pub op: Op,
    pub inputs: Vec<Rel>,
    pub columns: BTreeSet<Name>,
    pub free: BTreeSet<Name>,
    /// How many operators the whole tree has.
    pub size: usize,
    /// Whether the tree calls a function such as `random()`.
    is_volatile: bool,
}

impl std::ops::Deref for Rel {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.0
    }
}

impl Rel {
    pub(crate) fn new(mut op: Op, inputs: Vec<Self>) -> Self {
        let (passing, added) = op.output();
        let columns = passing.iter().flat_map(|at| &inputs[*at].columns).cloned().chain(added).collect();
        let exprs = op.exprs();
        let mut free = used_by(exprs.iter().map(|expr| &**expr));
        free.retain(|column| inputs.iter().all(|input| !input.has(column)));
        free.extend(inputs.iter().flat_map(|input| &input.free).cloned());
        let is_volatile = exprs.iter().any(|expr| expr.is_volatile()) || inputs.iter().any(|input| input.is_volatile);
        let size = inputs.iter().fold(1_usize, |size, input| size.saturating_add(input.size));
        Self(Arc::new(Node { op, inputs, columns, free, size, is_volatile }))
    }

    pub(crate) fn one_row() -> Self {
        Self::new(Op::OneRow, Vec::new())
    }

    /// Applies an operator of one input.
    pub(crate) fn then(self, op: Op) -> Self {
        Self::new(op, vec![self])
    }

    pub(crate) fn has(&self, column: &str) -> bool {
        self.columns.contains(column)
    }

    /// Whether the relation has every column that an expression uses.
    pub(crate) fn covers(&self, expr: &Expr) -> bool {
        expr.column_refs().iter().all(|column| self.has(&column.name))
    }

    /// Whether the relation has any column that an expression uses.
    pub(crate) fn touches(&self, expr: &Expr) -> bool {
        expr.column_refs().iter().any(|column| self.has(&column.name))
    }

    pub(crate) fn extend(self, values: Vec<(Name, Expr)>) -> Self {
        if values.is_empty() { self } else { self.then(Op::Extend(values)) }
    }

    pub(crate) fn sort(self, keys: Vec<SortExpr>) -> Self {
        if keys.is_empty() { self } else { self.then(Op::Sort(keys)) }
    }

    pub(crate) fn filter(self, conditions: Vec<Expr>) -> Self {
        let mut conditions = conjuncts(conditions);
        match &self.op {
            _ if conditions.is_empty() => self,
            Op::Filter(earlier) => self.inputs[0].clone().then(Op::Filter([earlier.clone(), conditions].concat())),
            // DataFusion cannot push a filter into just one input of a custom operator, so do that here.
            Op::AsOf(_) if conditions.iter().any(|condition| self.inputs[0].covers(condition)) => {
                let of_left = conditions.extract_if(.., |condition| self.inputs[0].covers(condition)).collect();
                let inputs = vec![self.inputs[0].clone().filter(of_left), self.inputs[1].clone()];
                Self::new(self.op.clone(), inputs).filter(conditions)
            }
            _ => self.then(Op::Filter(conditions)),
        }
    }

    pub(crate) fn join(self, right: Self, kind: JoinType, conditions: Vec<Expr>) -> Self {
        Self::new(Op::Join { kind, conditions: conjuncts(conditions), is_lookup: false }, vec![self, right])
    }

    /// Returns the expression that computes `column`. Returns `None` unless an `Extend` added the column, and only
    /// filters, sorts, limits, windows and other `Extend`s lie above it, since these keep the columns that the
    /// expression uses.
    pub(crate) fn definition(&self, column: &str) -> Option<&Expr> {
        match &self.op {
            Op::Extend(values) if values.iter().any(|(name, _)| name == column) => {
                values.iter().find(|(name, _)| name == column).map(|(_, value)| value)
            }
            Op::Extend(_) | Op::Filter(_) | Op::Sort(_) | Op::Limit { .. } | Op::Window { .. } => {
                self.inputs[0].definition(column)
            }
            _ => None,
        }
    }
}

/// Splits conditions at each `AND`.
pub(crate) fn conjuncts(conditions: Vec<Expr>) -> Vec<Expr> {
    conditions.into_iter().flat_map(split_conjunction_owned).filter(|condition| *condition != lit(true)).collect()
}
