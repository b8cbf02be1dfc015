//! Finds the type to which values are cast when they are compared or share a column.

use arrow::datatypes::{DataType, TimeUnit};
use backsight_runtime::{QueryError, Result};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::type_coercion::binary::{comparison_coercion, type_union_coercion};
use itertools::Itertools;

use super::casts::cast_constant;
use super::{Typer, type_name};
use crate::builtin::{Digits, Internal};

/// Why values need a common type. This decides what happens when text is mixed with numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mixing {
    /// The values are compared. Text that is mixed with numbers is cast to a number.
    Compared,
    /// A function such as `coalesce` chooses one of the values. Text that is mixed with numbers is cast to a number.
    Chosen,
    /// The values are the branches of a `CASE` or a `UNION`. Numbers that are mixed with text are cast to text.
    Stacked,
}

impl Typer<'_> {
    /// Casts values to one type.
    pub fn unify(self, values: Vec<Expr>, mixing: Mixing) -> Result<Vec<Expr>> {
        let types: Vec<_> = values.iter().map(|value| self.type_of(value)).try_collect()?;
        if types.iter().all_equal() {
            return Ok(values);
        }
        if mixing == Mixing::Compared
            && let Some(own) = type_that_constants_fit(&values, &types)
        {
            return values.into_iter().map(|value| self.cast(value, own)).collect();
        }
        let common = self.common_type(&values, mixing)?;
        match &common {
            DataType::Timestamp(..) if mixing == Mixing::Compared => self.comparable_times(values, &common),
            _ => values.into_iter().map(|value| self.widen(value, &common)).collect(),
        }
    }

    /// Like [`unify`](Self::unify), for two values.
    pub fn unify_pair(self, left: Expr, right: Expr, mixing: Mixing) -> Result<(Expr, Expr)> {
        let pair = self.unify(vec![left, right], mixing)?.into_iter().collect_tuple();
        pair.ok_or_else(|| QueryError::Internal("two values were not unified as two".into()))
    }

    /// Casts a value to `common`, a result of [`common_type`](Self::common_type). If that converts nanoseconds to
    /// microseconds, the cast fails on a value that would lose digits.
    pub fn widen(self, value: Expr, common: &DataType) -> Result<Expr> {
        match (self.type_of(&value)?, common) {
            (DataType::Timestamp(TimeUnit::Nanosecond, _), DataType::Timestamp(TimeUnit::Microsecond, _)) => {
                self.cast(self.fold(Internal::InMicros.call(vec![value]))?, common)
            }
            _ => self.cast(value, common),
        }
    }

    /// A type that holds all the values.
    pub fn common_type(self, values: &[Expr], mixing: Mixing) -> Result<DataType> {
        let mut typed = Vec::new();
        for value in values {
            typed.extend(Some((value, self.type_of(value)?)).filter(|(_, data_type)| !data_type.is_null()));
        }
        if let Some(common) = super::times::common_timestamp(&typed).or_else(|| common_decimal(&typed, mixing)) {
            return Ok(common);
        }
        let coerce = if mixing == Mixing::Stacked { type_union_coercion } else { comparison_coercion };
        typed.iter().try_fold(DataType::Null, |common, (_, next)| {
            let verb = if mixing == Mixing::Compared { "compare" } else { "mix" };
            let misfit =
                || QueryError::Invalid(format!("cannot {verb} {} with {}", type_name(&common), type_name(next)));
            if common.is_null() { Ok(next.clone()) } else { coerce(&common, next).ok_or_else(misfit) }
        })
    }
}

/// The type that all the non-constant values share, if every constant fits it exactly. Then only the constants need a
/// cast, so a column can still be looked up in an index.
fn type_that_constants_fit<'a>(values: &[Expr], types: &'a [DataType]) -> Option<&'a DataType> {
    let varying = values.iter().zip(types).filter(|(value, _)| value.as_literal().is_none());
    let own = varying.map(|(_, data_type)| data_type).all_equal_value().ok()?;
    let fits = |constant: &ScalarValue| {
        let given = constant.data_type();
        let is_alike = (Digits::of(own).is_some() && Digits::of(&given).is_some())
            || (own.is_string() && given.is_string())
            || (*own == DataType::Date32 && matches!(given, DataType::Timestamp(_, None)));
        let there_and_back = || cast_constant(&cast_constant(constant, own).ok()?, &given).ok();
        given.is_null() || (is_alike && there_and_back().as_ref() == Some(constant))
    };
    values.iter().filter_map(Expr::as_literal).all(fits).then_some(own)
}

/// The common type of some numbers, if at least one of them is a decimal.
fn common_decimal(typed: &[(&Expr, DataType)], mixing: Mixing) -> Option<DataType> {
    typed.iter().find_map(|(_, data_type)| Digits::of_decimal(data_type))?;
    let mut whole = 0;
    let mut scale = 0;
    let mut has_float = false;
    for (value, data_type) in typed {
        has_float |= data_type.is_floating();
        let digits = match data_type {
            DataType::Int64 => Digits { precision: 20, scale: 0 },
            _ if data_type.is_floating() => continue,
            _ if data_type.is_string() && mixing != Mixing::Stacked => digits_of_text(value, mixing),
            _ => Digits::of(data_type)?,
        };
        whole = whole.max(digits.precision - digits.scale);
        scale = scale.max(digits.scale);
    }
    Some(if has_float { DataType::Float64 } else { Digits { precision: whole + scale, scale }.data_type() })
}

/// The precision and scale to use for text that is mixed with a decimal, so that the number in the text is not rounded
/// to that decimal's scale.
fn digits_of_text(value: &Expr, mixing: Mixing) -> Digits {
    let text = value.as_literal().and_then(ScalarValue::try_as_str).flatten();
    match text.filter(|text| text.len() <= 38) {
        Some(text) => {
            let places = text.trim().split_once('.').map_or(0, |(_, places)| places.len());
            Digits { precision: text.len() as i32, scale: places as i32 }
        }
        None if mixing == Mixing::Compared => Digits { precision: 76, scale: 38 },
        None => Digits { precision: 38, scale: 18 },
    }
}
