//! Wraps Backsight's aggregates as DataFusion functions: their names, their types, and the choice of accumulator.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{internal_err, plan_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, ReversedUDAF, Signature, Volatility,
};

use super::moments::STATISTICS;
use super::state::DualAccumulator;
use super::union::DistinctValues;
use super::{float, moments, sum};

/// The aggregates whose result does not depend on the order of the rows, or on how they are split between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Aggregate {
    /// `sum`, with no rounding until the end.
    Sum,
    /// `avg`, from an exact sum.
    Average,
    /// `min` of floats. All NaNs count as equal, and so do -0 and 0.
    FloatMin,
    /// `max` of floats. All NaNs count as equal, and so do -0 and 0.
    FloatMax,
    /// The distinct values, sorted.
    Union,
    /// A statistic such as variance or correlation, by its index in `moments::STATISTICS`.
    Statistic(usize),
}

impl Aggregate {
    /// The aggregates that are registered by name. Each replaces any of DataFusion's with the same name.
    pub(super) fn named() -> impl Iterator<Item = Self> {
        [Self::Sum, Self::Average, Self::FloatMin, Self::FloatMax]
            .into_iter()
            .chain((0..STATISTICS.len()).map(Self::Statistic))
    }

    pub(super) fn names(self) -> &'static [&'static str] {
        match self {
            Self::Sum => &["sum"],
            Self::Average => &["avg", "mean"],
            Self::FloatMin => &["float_min"],
            Self::FloatMax => &["float_max"],
            Self::Union => &["union"],
            Self::Statistic(at) => STATISTICS[at].0,
        }
    }

    /// The aggregate as a DataFusion function.
    pub fn function(self) -> Arc<AggregateUDF> {
        let aliases = self.names()[1..].iter().map(|alias| (*alias).to_owned()).collect();
        Arc::new(Function { kind: self, aliases, signature: Signature::user_defined(Volatility::Immutable) }.into())
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function {
    kind: Aggregate,
    aliases: Vec<String>,
    signature: Signature,
}

impl Function {
    /// Returns DataFusion's faster `sum` if it is safe for this call. That `sum` wraps on overflow, but with decimals
    /// of up to 19 digits that would take 10^19 rows.
    fn datafusion_sum(&self, inputs: &[FieldRef], is_distinct: bool) -> Option<Arc<AggregateUDF>> {
        let is_narrow = matches!(inputs[0].data_type(), DataType::Decimal128(..=19, _));
        (self.kind == Aggregate::Sum && is_narrow && !is_distinct).then(sum_udaf)
    }

    fn state_accumulator(&self, call: &AccumulatorArgs<'_>) -> Result<Box<dyn DualAccumulator>> {
        let input = call.expr_fields[0].data_type();
        match self.kind {
            Aggregate::Sum | Aggregate::Average => sum::accumulator(input, self.kind == Aggregate::Average),
            Aggregate::FloatMin => Ok(float::extreme::<false>(input.clone())),
            Aggregate::FloatMax => Ok(float::extreme::<true>(input.clone())),
            Aggregate::Statistic(at) => Ok(moments::accumulator(at)),
            Aggregate::Union => internal_err!("a union is no fold"),
        }
    }
}

impl AggregateUDFImpl for Function {
    fn name(&self) -> &str {
        self.kind.names()[0]
    }

    fn aliases(&self) -> &[String] {
        &self.aliases
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        let wanted = if let Aggregate::Statistic(at) = self.kind { STATISTICS[at].1 } else { 1 };
        if arguments.len() != wanted {
            return plan_err!("{} takes {}", self.name(), if wanted == 1 { "one argument" } else { "two arguments" });
        }
        let coerce = |argument: &DataType| match (self.kind, argument) {
            (_, DataType::Dictionary(_, values)) => {
                self.coerce_types(&vec![values.as_ref().clone(); wanted]).map(|mut types| types.remove(0))
            }
            (Aggregate::Statistic(_), _) if argument.is_numeric() || argument.is_null() => Ok(DataType::Float64),
            (Aggregate::Statistic(_), _) => plan_err!("{} takes numbers, not {argument}", self.name()),
            (_, DataType::Null) => Ok(DataType::Int64),
            (_, DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale)) => {
                Ok(DataType::Decimal128(*precision, *scale))
            }
            _ => Ok(argument.clone()),
        };
        arguments.iter().map(coerce).collect()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match self.kind {
            Aggregate::Sum | Aggregate::Average => sum::result_type(&arguments[0], self.kind == Aggregate::Average),
            Aggregate::FloatMin | Aggregate::FloatMax => Ok(arguments[0].clone()),
            Aggregate::Union => Ok(DataType::new_list(arguments[0].clone(), true)),
            Aggregate::Statistic(_) => Ok(DataType::Float64),
        }
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        if let Some(datafusion_sum) = self.datafusion_sum(call.input_fields, call.is_distinct) {
            return datafusion_sum.state_fields(call);
        }
        let keeps_values = self.kind == Aggregate::Union || call.is_distinct;
        let state = if keeps_values {
            DataType::new_list(call.input_fields[0].data_type().clone(), true)
        } else {
            DataType::Binary
        };
        Ok(vec![Field::new(format!("{}[{}]", call.name, self.name()), state, true).into()])
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        if let Some(datafusion_sum) = self.datafusion_sum(call.expr_fields, call.is_distinct) {
            return datafusion_sum.accumulator(call);
        }
        match (self.kind, call.is_distinct, call.expr_fields) {
            (Aggregate::Union, _, [values]) => Ok(Box::new(DistinctValues::new(values.data_type(), None)?)),
            (_, true, [values]) => {
                Ok(Box::new(DistinctValues::new(values.data_type(), Some(self.state_accumulator(&call)?))?))
            }
            (_, true, _) => plan_err!("{} does not take DISTINCT", self.name()),
            _ => Ok(self.state_accumulator(&call)?),
        }
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        match self.datafusion_sum(call.expr_fields, call.is_distinct) {
            Some(datafusion_sum) => datafusion_sum.create_sliding_accumulator(call),
            None => self.accumulator(call),
        }
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs<'_>) -> bool {
        self.kind != Aggregate::Union && !call.is_distinct
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        match self.datafusion_sum(call.expr_fields, call.is_distinct) {
            Some(datafusion_sum) => datafusion_sum.create_groups_accumulator(call),
            None => Ok(self.state_accumulator(&call)?),
        }
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}
