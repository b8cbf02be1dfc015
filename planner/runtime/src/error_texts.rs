//! Recognises DataFusion errors that have no dedicated variant, by matching their text. Keep all such matching here.
//!
//! Each function has a test that provokes the real error, and so fails when an upgrade changes its wording.

use datafusion::error::DataFusionError;

/// Whether a call to another node broke off.
///
/// datafusion-distributed reports a broken call as a gRPC status. If the call was between two other nodes, only the
/// status's text arrives.
pub(crate) fn is_broken_call(error: &DataFusionError) -> bool {
    let text = error.to_string();
    matches!(error.find_root(), DataFusionError::External(_)) && (text.contains("code: '") || text.contains("status: "))
}

/// What an error says, without a backtrace or DataFusion's request to report a bug.
pub(crate) fn plain_message(error: &DataFusionError) -> String {
    let message = error.message();
    let message = message.split(DataFusionError::BACK_TRACE_SEP).next().unwrap_or_default();
    message.split("\nThis issue was likely caused").next().unwrap_or_default().to_owned()
}

/// Whether DataFusion's last check of a physical plan found an operator whose input is not sorted as it needs.
pub fn is_unmet_order(error: &DataFusionError) -> bool {
    error.to_string().contains("does not satisfy order requirements")
}

/// Splits a message from sqlparser into the problem, its line and its column, if the message gives a position.
pub fn split_position(message: &str) -> Option<(&str, u64, u64)> {
    let (problem, position) = message.rsplit_once(" at Line: ")?;
    let (line, column) = position.split_once(", Column: ")?;
    Some((problem, line.parse().ok()?, column.parse().ok()?))
}

/// Whether a message from sqlparser says that the text ended too soon. Such a message gives no position.
pub fn is_unexpected_end(message: &str) -> bool {
    message.ends_with("EOF")
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::datatypes::{DataType, Field, Schema};
    use datafusion::common::config::ConfigOptions;
    use datafusion::physical_expr::PhysicalSortExpr;
    use datafusion::physical_expr::expressions::col;
    use datafusion::physical_optimizer::PhysicalOptimizerRule;
    use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;

    use super::*;
    use crate::exec;

    #[test]
    fn a_grpc_status_is_a_broken_call_even_as_text() {
        let status = tonic::Status::unavailable("connection reset");
        assert!(is_broken_call(&DataFusionError::External(status.to_string().into())));
        assert!(is_broken_call(&DataFusionError::External(Box::new(status))));
        assert!(!is_broken_call(&DataFusionError::External("no such column".into())));
    }

    #[test]
    fn an_internal_error_loses_its_request_for_a_bug_report() {
        assert_eq!(plain_message(&DataFusionError::Internal("wrong type".into())), "wrong type.");
    }

    #[test]
    fn a_syntax_error_gives_its_position_or_the_end_of_the_text() {
        use datafusion::sql::sqlparser::dialect::GenericDialect;
        use datafusion::sql::sqlparser::parser::Parser;

        let message = |sql: &str| Parser::parse_sql(&GenericDialect, sql).unwrap_err().to_string();
        assert!(matches!(split_position(&message("SELECT 1 + )")), Some((_, 1, 12))));
        assert!(is_unexpected_end(&message("SELECT 1 +")));
    }

    #[test]
    fn a_merge_of_unsorted_rows_is_an_unmet_order() {
        let schema = Arc::new(Schema::new(vec![Field::new("n", DataType::Int64, true)]));
        let order = [PhysicalSortExpr::new_default(col("n", &schema).unwrap())].into();
        let unsorted = exec::source("Unsorted", schema, 2, |_, _| unreachable!());
        let checked = SanityCheckPlan::new().optimize(exec::merge_sorted(unsorted, order, None), &ConfigOptions::new());
        assert!(is_unmet_order(&checked.unwrap_err()));
    }
}
