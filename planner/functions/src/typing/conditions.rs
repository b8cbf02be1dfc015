//! Comparisons, logic and `CASE`.

use arrow::datatypes::DataType;
use backsight_runtime::{Result, refuse};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Case, Expr, Operator, binary_expr, in_list, lit};
use itertools::Itertools;

use super::{Mixing, Typer, nodes, null_of, type_name};
use crate::builtin::{canonical_value, sort_key};

/// The most expression nodes in an operand that `coalesce`, `BETWEEN` or `IN` duplicates. Each level of nesting doubles
/// the work.
const MAX_REPEATED: usize = 8 << 10;

impl Typer<'_> {
    /// Checks that a value is a boolean.
    pub fn condition(self, value: Expr) -> Result<Expr> {
        match self.type_of(&value)? {
            DataType::Boolean => Ok(value),
            DataType::Null => null_of(&DataType::Boolean),
            other => refuse!("a condition must be true or false, and this is {}", type_name(&other)),
        }
    }

    /// `AND` or `OR`.
    pub(super) fn connect(self, left: Expr, operator: Operator, right: Expr) -> Result<Expr> {
        let left = self.condition(left)?;
        let right = self.condition(right)?;
        let neutral = lit(operator == Operator::And);
        let decisive = lit(operator != Operator::And);
        Ok(match () {
            _ if left == neutral || right == decisive => right,
            _ if right == neutral || left == decisive => left,
            _ => binary_expr(left, operator, right),
        })
    }

    /// `NOT`.
    pub fn not(self, value: Expr) -> Result<Expr> {
        // Avoid `!expr`, which turns `IN` into `NOT IN` and `LIKE` into `NOT LIKE`. If the operand is also a `GROUP BY`
        // key, it would then not be recognized as that key.
        self.fold(Expr::Not(Box::new(self.condition(value)?)))
    }

    /// Normalizes a float so that equal values have equal bits, as grouping needs: -0 becomes 0, and all NaNs become
    /// one NaN. Values of other types are returned unchanged.
    pub fn canonical(self, value: Expr) -> Result<Expr> {
        if self.type_of(&value)?.is_floating() { self.comparable(value) } else { Ok(value) }
    }

    /// Normalizes a float or an interval so that equal values have equal bits. Unlike [`canonical`](Self::canonical),
    /// this can visibly change a value, such as `24 hours` to `1 day`, so use the result only to compare and to sort.
    pub fn comparable(self, value: Expr) -> Result<Expr> {
        let data_type = self.type_of(&value)?;
        let has_twins = data_type.is_floating() || matches!(data_type, DataType::Interval(_));
        if has_twins { self.fold(canonical_value(value)) } else { Ok(value) }
    }

    /// Prepares values for comparison: casts them to a common type, and normalizes floats and intervals so that equal
    /// values have equal bits.
    pub fn compared(self, values: Vec<Expr>) -> Result<Vec<Expr>> {
        self.unify(values, Mixing::Compared)?.into_iter().map(|value| self.comparable(value)).collect()
    }

    pub(super) fn compare(self, left: Expr, operator: Operator, right: Expr) -> Result<Expr> {
        let (left, right) = self.unify_pair(left, right, Mixing::Compared)?;
        let mut sides = [self.comparable(left)?, self.comparable(right)?];
        if self.type_of(&sides[0])?.is_null() {
            sides = [null_of(&DataType::Boolean)?, null_of(&DataType::Boolean)?];
        }
        let [left, right] = sides;
        match (left.as_literal(), operator.swap(), right.as_literal()) {
            // Put the constant on the right, because DataFusion treats `1 = a AND a = 1` as a contradiction.
            (Some(_), Some(swapped), None) => self.finish(binary_expr(right, swapped, left)),
            (None, _, None) if operator == Operator::IsNotDistinctFrom => Ok(Self::is_same(left, right)),
            _ => self.finish(binary_expr(left, operator, right)),
        }
    }

    /// Builds `IS NOT DISTINCT FROM` for two values of one type, with any floats already normalized. It compares their
    /// encodings as sort keys with a plain `=`, so a hash join can use it together with other `=` keys. DataFusion
    /// cannot mix the two itself, because one setting decides whether nulls are equal for all the keys in a tree of
    /// joins.
    pub fn is_same(left: Expr, right: Expr) -> Expr {
        sort_key([left.sort(true, true)]).eq(sort_key([right.sort(true, true)]))
    }

    /// `~` and its three variants. They become calls of `regexp_like`, which can be interrupted within a batch.
    pub(super) fn matches(self, text: Expr, operator: Operator, pattern: Expr) -> Result<Expr> {
        use Operator::*;
        let Expr::BinaryExpr(typed) = self.coerce(binary_expr(text, operator, pattern))? else {
            refuse!("`{operator}` takes two texts");
        };
        let flags = matches!(operator, RegexIMatch | RegexNotIMatch).then(|| lit("i"));
        let is_match =
            self.call_by_name("regexp_like", [*typed.left, *typed.right].into_iter().chain(flags).collect())?;
        if matches!(operator, RegexNotMatch | RegexNotIMatch) { self.not(is_match) } else { Ok(is_match) }
    }

    /// Compares two rows of values, field by field.
    pub fn compare_rows(self, left: &[Expr], operator: Operator, right: &[Expr]) -> Result<Expr> {
        use Operator::*;
        let ([left, left_rest @ ..], [right, right_rest @ ..], true) = (left, right, left.len() == right.len()) else {
            refuse!("cannot compare a row of {} values with one of {}", left.len(), right.len());
        };
        let first = |operator| self.binary(left.clone(), operator, right.clone());
        if left_rest.is_empty() {
            return first(operator);
        }
        let rest = self.compare_rows(left_rest, operator, right_rest)?;
        match operator {
            Eq | IsNotDistinctFrom => self.connect(first(operator)?, And, rest),
            NotEq | IsDistinctFrom => self.connect(first(operator)?, Or, rest),
            Lt | LtEq => self.connect(first(Lt)?, Or, self.connect(first(Eq)?, And, rest)?),
            Gt | GtEq => self.connect(first(Gt)?, Or, self.connect(first(Eq)?, And, rest)?),
            _ => refuse!("`{operator}` does not take rows"),
        }
    }

    pub(super) fn between(self, value: Expr, low: Expr, high: Expr, is_negated: bool) -> Result<Expr> {
        use Operator::*;
        let [above, both, below] = if is_negated { [Lt, Or, Gt] } else { [GtEq, And, LtEq] };
        self.connect(self.compare(repeated(&value)?, above, low)?, both, self.compare(value, below, high)?)
    }

    /// `value IN (list)`, for rows of any width.
    pub fn in_list(self, value: &[Expr], list: Vec<Vec<Expr>>) -> Result<Expr> {
        let is_constant = |item: &Vec<Expr>| matches!(item[..], [Expr::Literal(..)]);
        if let ([value], true) = (value, list.len() > 1 && list.iter().all(is_constant)) {
            let mut items = self.compared([value.clone()].into_iter().chain(list.into_iter().flatten()).collect())?;
            let value = items.remove(0);
            return match self.type_of(&value)? {
                DataType::Null => null_of(&DataType::Boolean),
                _ => self.fold(in_list(value, items, false)),
            };
        }
        let value: Vec<_> = value.iter().map(repeated).try_collect()?;
        let tests = list.iter().map(|item| self.compare_rows(&value, Operator::Eq, item));
        // A balanced tree stays shallow however long the list is.
        let any = tests.tree_reduce(|left, right| self.connect(left?, Operator::Or, right?));
        any.unwrap_or_else(|| Ok(lit(false)))
    }

    /// `CASE [tested] WHEN … THEN … [ELSE otherwise] END`.
    pub fn case(self, tested: Option<Expr>, branches: Vec<(Expr, Expr)>, otherwise: Option<Expr>) -> Result<Expr> {
        let (whens, mut results): (Vec<_>, Vec<_>) = branches.into_iter().unzip();
        let has_else = otherwise.is_some();
        results.extend(otherwise);
        let mut results = self.unify(results, Mixing::Stacked)?;
        if self.type_of(&results[0])?.is_null() {
            return Ok(lit(ScalarValue::Null));
        }
        let otherwise = results.pop_if(|_| has_else).map(Box::new);
        let (tested, whens) = match tested {
            Some(tested) => {
                let mut whens = self.compared([vec![tested], whens].concat())?;
                (Some(Box::new(whens.remove(0))), whens)
            }
            None => (None, whens.into_iter().map(|when| self.condition(when)).try_collect()?),
        };
        let branches = whens.into_iter().map(Box::new).zip(results.into_iter().map(Box::new)).collect();
        self.fold(Expr::Case(Case::new(tested, branches, otherwise)))
    }

    /// `value` on the rows that meet `condition`. It is not computed on the others, and is null there.
    pub fn only_if(condition: Expr, value: Expr) -> Expr {
        if condition == lit(true) {
            return value;
        }
        Expr::Case(Case::new(None, vec![(Box::new(condition), Box::new(value))], None))
    }

    /// The first value that is not null. Later ones are computed only on the rows that need them.
    pub fn coalesce(self, values: Vec<Expr>) -> Result<Expr> {
        let mut values = self.unify(values, Mixing::Chosen)?;
        let Some(last) = values.pop() else { refuse!("coalesce() takes one value or more") };
        let branch = |value: Expr| Ok((self.fold(repeated(&value)?.is_not_null())?, value));
        let branches = values.into_iter().map(branch).collect::<Result<Vec<_>>>()?;
        if branches.is_empty() { Ok(last) } else { self.case(None, branches, Some(last)) }
    }
}

/// A copy of an operand that is needed twice.
fn repeated(operand: &Expr) -> Result<Expr> {
    if nodes(operand) > MAX_REPEATED {
        refuse!("it nests coalesce or BETWEEN too deeply, and each level doubles the work");
    }
    Ok(operand.clone())
}
