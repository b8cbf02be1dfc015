//! Turns a *dependent join*, whose right side uses the columns of its left, into plain joins.
//!
//! This is the general unnesting of Neumann and Kemper ("Unnesting Arbitrary Queries", 2015). The left side's values
//! that the right side uses are its *parameters*, and their distinct combinations are the *domain*. The right side is
//! computed for the whole domain at once, with the parameters as extra columns, and is then joined to the left side on
//! those columns.
//!
//! Two cases need no domain. A correlated filter at the top of the right side becomes the join's condition. And if a
//! filter equates every parameter with a value of the right side, that value is used in place of the parameter.

use std::collections::BTreeSet;

use backsight_functions::Typer;
use backsight_runtime::{Result, refuse};
use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, lit};
use datafusion::prelude::ident;
use itertools::{Itertools, izip};

use super::{Builder, Name, Op, Rel, conjuncts, used_by};

/// The *parameters* of a correlated subquery: the values that it uses from the rows of the outer query, `outer`.
struct Parameters {
    outer: Rel,
    /// Each parameter's expression, exactly as it appears in the subquery.
    spellings: Vec<Expr>,
    /// The same expressions as `spellings`, with floats normalized so that equal values, such as -0 and 0, are
    /// identical.
    values: Vec<Expr>,
}

/// A correlated subquery, rewritten so that it does not refer to the outer query. It holds the subquery's rows for
/// every combination of outer values that the subquery uses, with those values as extra *parameter columns*. It may
/// also hold rows for combinations that no outer row has, which the join to the outer query discards.
struct Pushed {
    rel: Rel,
    /// The column of `rel` that holds each parameter (a value from the outer query).
    columns: Vec<Name>,
    /// Whether the parameter columns are never null, so that a plain `=` can compare them.
    is_strict: bool,
}

/// For each `(from, to)` in `pairs`, replaces every occurrence of `from` in the expression with `to`.
pub(crate) fn replace(expr: Expr, pairs: &[(Expr, Expr)]) -> Result<Expr> {
    let replace = |part: Expr| {
        Ok(match pairs.iter().find(|(from, _)| *from == part) {
            Some((_, to)) => Transformed::new(to.clone(), true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    };
    Ok(expr.transform_down(replace)?.data)
}

/// Replaces each reference to a column that an `Extend` adds with the expression that defines the column.
pub(super) fn inline(expr: Expr, values: &[(Name, Expr)]) -> Result<Expr> {
    replace(expr, &values.iter().map(|(name, value)| (ident(name), value.clone())).collect_vec())
}

impl Rel {
    pub(crate) fn depends_on(&self, outer: &Self) -> bool {
        self.free.iter().any(|column| outer.has(column))
    }

    /// Chooses the relation to copy when computing a *domain*, the distinct values of the `needed` columns that a
    /// subquery is evaluated for. That is either `self` or an input that has all of those values, and perhaps more.
    /// Joins that were added for earlier subqueries are skipped, because copying them would double the plan with each
    /// subquery.
    fn domain_source(&self, needed: &BTreeSet<Name>) -> &Self {
        let Some(input) = self.inputs.first().filter(|input| needed.is_subset(&input.columns)) else { return self };
        match &self.op {
            Op::Join { is_lookup: true, .. } | Op::Extend(_) | Op::Window { .. } | Op::Sort(_) => {
                input.domain_source(needed)
            }
            Op::Filter(conditions) if input.has_lookup() => {
                let source = input.domain_source(needed);
                if conditions.iter().any(|condition| source.covers(condition)) { self } else { source }
            }
            _ => self,
        }
    }

    fn has_lookup(&self) -> bool {
        match &self.op {
            Op::Extend(_) => self.inputs[0].has_lookup(),
            op => matches!(op, Op::Join { is_lookup: true, .. }),
        }
    }
}

impl Parameters {
    /// Finds the parameters of the subquery `inner`: its largest subexpressions that use only columns of `outer` and
    /// cannot fail. They must not fail, because they are computed on every outer row. Taking whole expressions lets
    /// `a = b::date` and `a = lower(b)`, where `b` is an outer column, count as equalities with a parameter.
    fn of(inner: &Rel, outer: &Rel, typer: Typer<'_>) -> Result<Self> {
        let mut spellings = Vec::new();
        let mut pending = vec![inner];
        while let Some(rel) = pending.pop() {
            pending.extend(rel.inputs.iter().filter(|input| input.depends_on(outer)));
            for expr in rel.op.clone().exprs() {
                expr.apply(|part| {
                    if outer.touches(part) && (!outer.covers(part) || typer.can_fail(part)) {
                        return Ok(TreeNodeRecursion::Continue);
                    }
                    spellings
                        .extend(Some(part.clone()).filter(|part| outer.touches(part) && !spellings.contains(part)));
                    Ok(TreeNodeRecursion::Jump)
                })?;
            }
        }
        let values = spellings.iter().map(|spelling| typer.canonical(spelling.clone())).try_collect()?;
        Ok(Self { outer: outer.clone(), spellings, values })
    }

    /// Returns a copy of `op` in which each parameter (a value from the outer query) is replaced by the column at the
    /// same index in `columns`.
    fn fill(&self, op: &Op, columns: &[Name]) -> Result<Op> {
        let pairs = self.spellings.iter().cloned().zip(columns.iter().map(ident)).collect_vec();
        let mut op = op.clone();
        for expr in op.exprs() {
            *expr = replace(std::mem::take(expr), &pairs)?;
        }
        Ok(op)
    }

    /// Finds a condition of the form `spelling = value`, where `spelling` is an expression over the outer query's
    /// columns and `value` uses none of them. Returns the condition's index and `value`.
    fn equal_to(&self, spelling: &Expr, conditions: &[Expr]) -> Option<(usize, Expr)> {
        conditions.iter().enumerate().find_map(|(at, condition)| {
            let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return None };
            let (_, other) = [(left, right), (right, left)].into_iter().find(|(side, _)| ***side == *spelling)?;
            (!self.outer.touches(other)).then(|| (at, (**other).clone()))
        })
    }
}

impl Pushed {
    /// The join conditions that match each parameter column with its value in `values`.
    fn is_for(&self, values: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
        let test = if self.is_strict { Expr::eq } else { Typer::is_same };
        values.into_iter().zip(&self.columns).map(|(value, column)| test(value, ident(column))).collect()
    }

    fn then(self, op: Op) -> Self {
        Self { rel: self.rel.then(op), ..self }
    }
}

fn join(left: Rel, right: Rel, kind: JoinType, conditions: Vec<Expr>, is_lookup: bool) -> Result<Rel> {
    let joined = Rel::new(Op::Join { kind, conditions: conjuncts(conditions), is_lookup }, vec![left, right]);
    Builder::check_size(joined.size).map(|()| joined)
}

impl Builder {
    /// Joins each row of `outer` to the rows that `inner` gives for it. `kind` is inner, left, left semi or left anti.
    pub(crate) fn dependent_join(
        &mut self,
        outer: Rel,
        inner: &Rel,
        kind: JoinType,
        mut conditions: Vec<Expr>,
        is_lookup: bool,
    ) -> Result<Rel> {
        let is_test = matches!(kind, JoinType::LeftSemi | JoinType::LeftAnti);
        let is_inner = kind == JoinType::Inner;
        match &inner.op {
            Op::OneRow if is_inner => Ok(outer.filter(conditions)),
            _ if !inner.depends_on(&outer) => join(outer, inner.clone(), kind, conditions, is_lookup),
            Op::Filter(own) => {
                let input = &inner.inputs[0];
                let stays = |condition: &Expr| !input.depends_on(&outer) && !outer.touches(condition);
                let (staying, lifted): (Vec<_>, Vec<_>) = own.iter().cloned().partition(stays);
                self.dependent_join(
                    outer,
                    &input.clone().filter(staying),
                    kind,
                    [lifted, conditions].concat(),
                    is_lookup,
                )
            }
            Op::Extend(values) if is_test => {
                let conditions = conditions.into_iter().map(|condition| inline(condition, values)).try_collect()?;
                self.dependent_join(outer, &inner.inputs[0], kind, conditions, is_lookup)
            }
            Op::Sort(_) if is_test => self.dependent_join(outer, &inner.inputs[0], kind, conditions, is_lookup),
            Op::Extend(_) | Op::Unnest { .. } if is_inner => {
                let joined = self.dependent_join(outer, &inner.inputs[0], kind, Vec::new(), is_lookup)?;
                Ok(joined.then(inner.op.clone()).filter(conditions))
            }
            op => {
                let parameters = Parameters::of(inner, &outer, self.typer())?;
                if is_inner && matches!(op, Op::Aggregate { keys, .. } if keys.is_empty()) {
                    return Ok(self
                        .join_total(outer, parameters.values.clone(), inner, &parameters)?
                        .filter(conditions));
                }
                let pushed = self.push(inner, &parameters)?;
                conditions.extend(pushed.is_for(parameters.values));
                join(outer, pushed.rel, kind, conditions, is_lookup)
            }
        }
    }

    /// Joins each row of `left` to its result from `total`, a correlated aggregate with no `GROUP BY`. The aggregate is
    /// rewritten to group by the outer values that it uses. An empty group then has no row, so the join is a left outer
    /// join.
    fn join_total(&mut self, left: Rel, values: Vec<Expr>, total: &Rel, parameters: &Parameters) -> Result<Rel> {
        let input = self.push(&total.inputs[0], parameters)?;
        let mut grouping = parameters.fill(&total.op, &input.columns)?;
        let mut counts = Vec::new();
        if let Op::Aggregate { keys, calls } = &mut grouping {
            keys.clone_from(&input.columns);
            counts = self.count_missing_groups(calls)?;
        }
        let grouped = input.then(grouping);
        Ok(join(left, grouped.rel.clone(), JoinType::Left, grouped.is_for(values), true)?.extend(counts))
    }

    fn domain(&mut self, parameters: &Parameters) -> Result<Pushed> {
        let source = self.copy(parameters.outer.domain_source(&used_by(&parameters.values)))?;
        let (rel, columns) = self.add_columns(source, parameters.values.clone())?;
        Ok(Pushed {
            rel: rel.then(Op::Aggregate { keys: columns.clone(), calls: Vec::new() }),
            columns,
            is_strict: false,
        })
    }

    /// Rewrites `rel` so that it does not refer to the outer query. To do so, pushes a join with the *domain* (the
    /// distinct outer values that `rel` uses) down through the operators, until it reaches an input that is not
    /// correlated.
    fn push(&mut self, rel: &Rel, parameters: &Parameters) -> Result<Pushed> {
        let is_correlated = |rel: &Rel| rel.depends_on(&parameters.outer);
        match &rel.op {
            _ if !is_correlated(rel) => {
                let domain = self.domain(parameters)?;
                Ok(Pushed { rel: self.dependent_join(domain.rel, rel, JoinType::Inner, Vec::new(), false)?, ..domain })
            }
            Op::Filter(conditions) if !is_correlated(&rel.inputs[0]) => {
                self.push_filter(&rel.inputs[0], conditions, parameters)
            }
            Op::Join { kind: JoinType::Inner, conditions, .. } if !rel.inputs.iter().any(is_correlated) => {
                let product = rel.inputs[0].clone().join(rel.inputs[1].clone(), JoinType::Inner, Vec::new());
                self.push_filter(&product, conditions, parameters)
            }
            Op::Join { .. } | Op::AsOf(_) => self.push_join(rel, parameters),
            Op::Aggregate { keys, .. } if keys.is_empty() => {
                let domain = self.domain(parameters)?;
                let values = domain.columns.iter().map(ident).collect();
                Ok(Pushed { rel: self.join_total(domain.rel, values, rel, parameters)?, ..domain })
            }
            Op::Limit { skip, fetch } => self.push_limit(&rel.inputs[0], *skip, *fetch, parameters),
            Op::Union { columns, branches } => self.push_union(&rel.inputs, columns, branches, parameters),
            Op::Recursive { .. } => refuse!("a recursive query may not use the columns of an outer query"),
            op => {
                let input = self.push(&rel.inputs[0], parameters)?;
                let mut op = parameters.fill(op, &input.columns)?;
                if let Op::Aggregate { keys, .. } | Op::Window { partition: keys, .. } = &mut op {
                    keys.extend(input.columns.iter().cloned());
                }
                Ok(input.then(op))
            }
        }
    }

    /// Decorrelates a filter whose input is not correlated.
    fn push_filter(&mut self, input: &Rel, conditions: &[Expr], parameters: &Parameters) -> Result<Pushed> {
        let (mut correlated, plain): (Vec<_>, Vec<_>) =
            conditions.iter().cloned().partition(|condition| parameters.outer.touches(condition));
        let input = input.clone().filter(plain);
        let equal = parameters.spellings.iter().map(|spelling| parameters.equal_to(spelling, &correlated));
        let pushed = match equal.collect::<Option<Vec<_>>>() {
            Some(equal) => {
                let (positions, values): (Vec<_>, Vec<_>) = equal.into_iter().unzip();
                let (rel, columns) = self.add_columns(input, values)?;
                izip!(positions, &columns).for_each(|(at, column)| correlated[at] = ident(column).is_not_null());
                Pushed { rel, columns, is_strict: true }
            }
            None => self.push(&input, parameters)?,
        };
        let filter = parameters.fill(&Op::Filter(correlated), &pushed.columns)?;
        Ok(if matches!(&filter, Op::Filter(conditions) if conditions.is_empty()) {
            pushed
        } else {
            pushed.then(filter)
        })
    }

    /// Decorrelates a join. The domain (the distinct outer values that the subquery uses) is pushed into each side that
    /// is correlated, and into each side whose rows an outer, semi or anti join preserves.
    fn push_join(&mut self, rel: &Rel, parameters: &Parameters) -> Result<Pushed> {
        use JoinType::*;
        let [left_is_correlated, right_is_correlated] = [0, 1].map(|at| rel.inputs[at].depends_on(&parameters.outer));
        let kind = if let Op::Join { kind, .. } = rel.op { kind } else { Left };
        let sides = match kind {
            Inner => [left_is_correlated, right_is_correlated],
            Left | LeftSemi | LeftAnti | LeftMark => [true, right_is_correlated],
            Right | RightSemi | RightAnti | RightMark => [left_is_correlated, true],
            Full => [true, true],
        };
        let mut inputs = rel.inputs.clone();
        let mut pushed = Vec::new();
        for (input, _) in inputs.iter_mut().zip(sides).filter(|(_, is_pushed)| *is_pushed) {
            let side = self.push(input, parameters)?;
            *input = side.rel.clone();
            pushed.push(side);
        }
        let kept = &pushed[if matches!(kind, Right | RightSemi | RightAnti) { pushed.len() - 1 } else { 0 }];
        let mut op = parameters.fill(&rel.op, &kept.columns)?;
        match (&mut op, &pushed[..]) {
            (Op::Join { conditions, .. }, [left, right]) => {
                conditions.extend(right.is_for(left.columns.iter().map(ident)))
            }
            (Op::AsOf(join), [_, _]) => {
                for (columns, side) in join.columns.iter_mut().zip(&pushed) {
                    columns.splice(..0, side.columns.iter().cloned());
                }
            }
            _ => {}
        }
        let joined = Rel::new(op, inputs);
        if kind != Full {
            return Ok(Pushed { rel: joined, columns: kept.columns.clone(), is_strict: kept.is_strict });
        }
        let either = |(left, right)| self.typer().coalesce(vec![ident(left), ident(right)]);
        let values = pushed[0].columns.iter().zip(&pushed[1].columns).map(either).try_collect()?;
        let (rel, columns) = self.add_columns(joined, values)?;
        Ok(Pushed { rel, columns, is_strict: false })
    }

    /// Decorrelates a `LIMIT`. It must apply separately for each combination of outer values, so it becomes a filter on
    /// a `row_number()` that is partitioned by those values.
    fn push_limit(
        &mut self,
        input: &Rel,
        skip: usize,
        fetch: Option<usize>,
        parameters: &Parameters,
    ) -> Result<Pushed> {
        let input = self.push(input, parameters)?;
        let (rel, number) = self.numbered(input.rel, input.columns.clone(), Vec::new());
        let last = fetch.map_or(u64::MAX, |fetch| skip.saturating_add(fetch) as u64);
        Ok(Pushed { rel: rel.filter(vec![number.clone().gt(lit(skip as u64)), number.lt_eq(lit(last))]), ..input })
    }

    fn push_union(
        &mut self,
        inputs: &[Rel],
        columns: &[Name],
        branches: &[Vec<Name>],
        parameters: &Parameters,
    ) -> Result<Pushed> {
        let inputs: Vec<_> = inputs.iter().map(|input| self.push(input, parameters)).try_collect()?;
        let added: Vec<_> = parameters.values.iter().map(|value| self.column_for("value", value)).try_collect()?;
        let branches = branches.iter().zip(&inputs).map(|(own, input)| [&own[..], &input.columns].concat()).collect();
        let is_strict = inputs.iter().all(|input| input.is_strict);
        let union = Op::Union { columns: [columns, &added].concat(), branches };
        Ok(Pushed {
            rel: Rel::new(union, inputs.into_iter().map(|input| input.rel).collect()),
            columns: added,
            is_strict,
        })
    }
}
