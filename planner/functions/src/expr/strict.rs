//! Makes a physical expression's outcome depend on its row alone: integers never wrap, and `AND` and `OR` always
//! short-circuit.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use arrow::compute::kernels::boolean::{and_kleene, or_kleene};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, NegativeExpr, lit};

pub(crate) fn make_strict(expr: Arc<dyn PhysicalExpr>, input: &Schema) -> Result<Arc<dyn PhysicalExpr>> {
    let strict = |expr: Arc<dyn PhysicalExpr>| {
        let checked =
            |left, operator, right| Arc::new(BinaryExpr::new(left, operator, right).with_fail_on_overflow(true));
        let replacement: Arc<dyn PhysicalExpr> = if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            let [left, right] = [binary.left(), binary.right()].map(Arc::clone);
            match *binary.op() {
                operator @ (Operator::And | Operator::Or) => Arc::new(ShortCircuit { sides: [left, right], operator }),
                operator => checked(left, operator, right),
            }
        } else if let Some(negative) = expr.downcast_ref::<NegativeExpr>()
            && expr.data_type(input)?.is_integer()
        {
            checked(lit(ScalarValue::new_zero(&expr.data_type(input)?)?), Operator::Minus, Arc::clone(negative.arg()))
        } else {
            return Ok(Transformed::no(expr));
        };
        Ok(Transformed::yes(replacement))
    };
    Ok(expr.transform_up(strict)?.data)
}

/// `AND` or `OR` that evaluates its right side only on the rows that the left side leaves undecided.
///
/// DataFusion's operators evaluate the right side on every row of a batch, unless few rows are undecided. So whether
/// `type_tag = 1 AND (attrs->>'n')::int > 0` fails on another type's `n` would depend on how rows were batched.
#[derive(Debug, Eq)]
struct ShortCircuit {
    sides: [Arc<dyn PhysicalExpr>; 2],
    operator: Operator,
}

impl PhysicalExpr for ShortCircuit {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, input: &Schema) -> Result<bool> {
        Ok(self.sides[0].nullable(input)? || self.sides[1].nullable(input)?)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let as_boolean = |value: ColumnarValue| value.cast_to(&DataType::Boolean, None)?.into_array(batch.num_rows());
        let left = as_boolean(self.sides[0].evaluate(batch)?)?;
        let left = left.as_boolean();
        let is_and = self.operator == Operator::And;
        let open = if is_and { left.values().clone() } else { !left.values() };
        let open = left.nulls().map_or_else(|| open.clone(), |valid| &open | &!valid.inner());
        if open.count_set_bits() == 0 {
            return Ok(ColumnarValue::Array(Arc::new(left.clone())));
        }
        let right = as_boolean(self.sides[1].evaluate_selection(batch, &BooleanArray::new(open, None))?)?;
        Ok(ColumnarValue::Array(Arc::new(if is_and { and_kleene } else { or_kleene }(left, right.as_boolean())?)))
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        self.sides.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn PhysicalExpr>>) -> Result<Arc<dyn PhysicalExpr>> {
        Ok(Arc::new(Self { sides: [0, 1].map(|side| Arc::clone(&children[side])), operator: self.operator }))
    }

    fn fmt_sql(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl fmt::Display for ShortCircuit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "({} {} {})", self.sides[0], self.operator, self.sides[1])
    }
}

impl PartialEq for ShortCircuit {
    fn eq(&self, other: &Self) -> bool {
        self.sides == other.sides && self.operator == other.operator
    }
}

impl Hash for ShortCircuit {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.sides, self.operator).hash(state);
    }
}
