//! Evaluates a subquery that appears in an expression, using a dependent join.
//!
//! The join must not repeat an outer row. A subquery that only filters rows, such as `WHERE EXISTS (…)`, becomes a semi
//! or anti join. A scalar subquery that always has exactly one row is joined directly. Any other subquery is first
//! reduced to one row by a *total*: an aggregate without keys, such as a count.

use backsight_functions::builtin::Internal;
use backsight_runtime::Result;
use datafusion::common::{JoinType, ScalarValue};
use datafusion::logical_expr::{Expr, Operator, lit};
use datafusion::prelude::ident;
use itertools::Itertools;

use super::decorrelate::inline;
use super::{Builder, Call, Name, Op, Rel};

#[derive(Clone, Debug)]
pub(crate) struct Subquery {
    pub rel: Rel,
    /// The columns of its result.
    pub columns: Vec<Name>,
    pub kind: Kind,
    /// For [`Kind::Any`], the left-hand values, one for each of `columns`. A value and its column have the same type,
    /// and both are normalized so that equal floats or intervals are identical.
    pub operands: Vec<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Scalar,
    Exists,
    /// `operands operator ANY (…)`. `IN` is `= ANY`, and `ALL` is the negation of an `ANY`.
    Any(Operator),
}

impl Rel {
    fn has_one_row(&self) -> bool {
        match &self.op {
            Op::OneRow => true,
            Op::Aggregate { keys, .. } => keys.is_empty(),
            Op::Extend(_) | Op::Sort(_) => self.inputs[0].has_one_row(),
            _ => false,
        }
    }

    /// Strips the top operators that cannot affect whether the relation is empty.
    fn for_existence(&self) -> &Self {
        match &self.op {
            Op::Extend(_) | Op::Sort(_) | Op::Limit { skip: 0, fetch: None | Some(1..) } => {
                self.inputs[0].for_existence()
            }
            _ => self,
        }
    }
}

impl Subquery {
    /// Whether the subquery can filter by a semi join, or by an anti join if its result is negated. `NOT IN` cannot: a
    /// null can make its result unknown, which must drop a row that an anti join would keep.
    pub(crate) fn can_filter(&self, is_negated: bool) -> bool {
        self.kind == Kind::Exists || (self.kind == Kind::Any(Operator::Eq) && !is_negated)
    }

    fn equalities(&self, operands: &[Expr]) -> Vec<Expr> {
        operands.iter().zip(&self.columns).map(|(operand, column)| operand.clone().eq(ident(column))).collect()
    }
}

impl Builder {
    /// Keeps the rows of `outer` for which the subquery is true, using a semi join. If `is_negated`, keeps the rows for
    /// which it is false, using an anti join. The subquery must be one that [can filter](Subquery::can_filter).
    pub(crate) fn filter_by(&mut self, outer: Rel, subquery: &Subquery, is_negated: bool) -> Result<Rel> {
        let rel = if subquery.kind == Kind::Exists { subquery.rel.for_existence() } else { &subquery.rel };
        let kind = if is_negated { JoinType::LeftAnti } else { JoinType::LeftSemi };
        self.dependent_join(outer, rel, kind, subquery.equalities(&subquery.operands), true)
    }

    /// Adds columns to `outer`, and returns an expression over them for the subquery's value.
    pub(crate) fn attach(&mut self, outer: Rel, subquery: &Subquery) -> Result<(Rel, Expr)> {
        match subquery.kind {
            Kind::Scalar => self.scalar(outer, &subquery.rel, ident(&subquery.columns[0])),
            Kind::Exists => self.exists(outer, subquery.rel.for_existence().clone()),
            Kind::Any(Operator::Eq) => self.is_in(outer, subquery),
            Kind::Any(operator) => self.compare_any(outer, subquery, operator),
        }
    }

    /// Aggregates all of `inner` with `calls`, for each row of `outer`. Returns the joined relation and each call's
    /// result.
    fn totals<const N: usize>(&mut self, outer: Rel, inner: Rel, calls: [Call; N]) -> Result<(Rel, [Expr; N])> {
        let names: Vec<_> = calls.iter().map(|call| self.column_for_call(call)).try_collect()?;
        let values = std::array::from_fn(|at| ident(&names[at]));
        let total = inner.then(Op::Aggregate { keys: Vec::new(), calls: names.into_iter().zip(calls).collect() });
        Ok((self.dependent_join(outer, &total, JoinType::Inner, Vec::new(), true)?, values))
    }

    fn scalar(&mut self, outer: Rel, inner: &Rel, value: Expr) -> Result<(Rel, Expr)> {
        match &inner.op {
            _ if !inner.has_one_row() => {
                let (rel, totals) = self.totals(outer, inner.clone(), [Call::any_of(value), Call::count_rows()])?;
                Ok((rel, Internal::OnlyRow.call(totals.into())))
            }
            // Move the subquery's final expressions into the outer expression, where a CASE may keep them from being
            // evaluated on rows for which they would fail.
            Op::Extend(values) if inner.depends_on(&outer) => {
                self.scalar(outer, &inner.inputs[0], inline(value, values)?)
            }
            Op::Sort(_) => self.scalar(outer, &inner.inputs[0], value),
            _ => Ok((self.dependent_join(outer, inner, JoinType::Inner, Vec::new(), true)?, value)),
        }
    }

    fn exists(&mut self, outer: Rel, inner: Rel) -> Result<(Rel, Expr)> {
        let (rel, [rows]) = self.totals(outer, inner, [Call::count_rows()])?;
        Ok((rel, rows.gt(lit(0_i64))))
    }

    /// Evaluates `IN`. The result is true if some row matches. Otherwise it is null if the comparison with some row is
    /// unknown because of a null, and false if there is no such row.
    fn is_in(&mut self, outer: Rel, subquery: &Subquery) -> Result<(Rel, Expr)> {
        let (outer, operands) = self.columns_of(outer, subquery.operands.clone())?;
        let operands = operands.iter().map(ident).collect_vec();
        let equalities = subquery.equalities(&operands);
        let any_null = |values: &[Expr]| values.iter().cloned().map(Expr::is_null).fold(lit(false), Expr::or);
        let left_has_null = any_null(&operands);
        let right_has_null = any_null(&subquery.columns.iter().map(ident).collect_vec());
        let (outer, matches) = self.exists(outer, subquery.rel.clone().filter(equalities.clone()))?;
        let rows = self.copy(&subquery.rel)?;
        let (outer, may_match) = if operands.len() == 1 {
            let calls = [Call::count_rows(), Call::count_rows().only_if(right_has_null)];
            let (outer, [rows, nulls]) = self.totals(outer, rows, calls)?;
            (outer, nulls.gt(lit(0_i64)).or(left_has_null.and(rows.gt(lit(0_i64)))))
        } else {
            // Look for a row whose comparison is unknown. These two joins have no equality to hash, so they compare
            // every pair of rows. To keep that cheap, each limits one side to the rows that contain a null.
            let open = rows.filter(equalities.into_iter().map(Expr::is_not_false).collect());
            let (outer, by_right) = self.exists(outer, open.clone().filter(vec![right_has_null]))?;
            let (outer, by_left) = self.exists(outer, open.filter(vec![left_has_null]))?;
            (outer, by_right.or(by_left))
        };
        Ok((outer, matches.or(may_match.and(lit(ScalarValue::Boolean(None))))))
    }

    /// Evaluates `ANY` for an operator other than `=`. An inequality holds for some row exactly if it holds for the
    /// minimum or for the maximum.
    fn compare_any(&mut self, outer: Rel, subquery: &Subquery, operator: Operator) -> Result<(Rel, Expr)> {
        let column = ident(&subquery.columns[0]);
        let [least, greatest] = [false, true].map(|is_max| Call::extreme(self.typer(), column.clone(), is_max, false));
        let calls = [least?, greatest?, Call::count_rows(), Call::count_rows().only_if(column.is_null())];
        let (outer, [least, greatest, rows, nulls]) = self.totals(outer, subquery.rel.clone(), calls)?;
        let holds_for = |bound| self.typer().binary(subquery.operands[0].clone(), operator, bound);
        let holds = match operator {
            Operator::Gt | Operator::GtEq => holds_for(least)?,
            Operator::Lt | Operator::LtEq => holds_for(greatest)?,
            _ => holds_for(least)?.or(holds_for(greatest)?),
        };
        let unknown = nulls.gt(lit(0_i64)).and(lit(ScalarValue::Boolean(None)));
        Ok((outer, rows.gt(lit(0_i64)).and(holds.or(unknown))))
    }
}
