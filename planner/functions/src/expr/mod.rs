//! The SQL expressions that plans may hold wherever they name a column.
//!
//! A [`Formula`] is such an expression, parsed and typed. A [`CompiledFormula`] is ready to evaluate on batches.

mod expand;
pub mod json;
pub(crate) mod standalone;
mod strict;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_runtime::{QueryError, Result};
use backsight_store::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::{Expr, Volatility};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::col;
use datafusion::prelude::{cast, ident};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion_functions_json::JSON_UNION_DATA_TYPE;
use itertools::Itertools;

use crate::{Context, common_type, dialect, session};

/// Whether a column is *hidden*: operators use it, and results leave it out.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with('$')
}

/// A deterministic expression whose columns and types are known to be sound.
#[derive(Clone, Debug)]
pub struct Formula {
    /// The expression, with its casts made explicit.
    pub expr: Expr,
    /// The result's type and name. The name is the `AS` alias, or else the expression's text.
    pub field: Field,
}

impl Formula {
    /// A column that `input` has, hidden or not.
    pub fn column(name: &str, input: &Schema) -> Result<Self> {
        Ok(Self { expr: ident(name), field: input.field_with_name(name)?.clone() })
    }

    /// Parses and types an expression over the columns of `input`.
    pub fn parse(text: &str, input: &Schema) -> Result<Self> {
        Self::parse_in(text, input, &Context::without_tables()?)
    }

    fn parse_in(text: &str, input: &Schema, context: &Context) -> Result<Self> {
        let text = text.trim();
        if !is_hidden(text) && input.column_with_name(text).is_some() {
            return Self::column(text, input);
        }
        let visible =
            Schema::new(input.fields().iter().filter(|field| !is_hidden(field.name())).cloned().collect_vec());
        let columns = DFSchema::try_from(visible.clone())?;
        let place = |error: QueryError| error.at(format_args!("`{text:.200}`"));
        let parsed = dialect::expression(text).map_err(place)?;
        // datafusion-functions-json adds an alias of its own to `->`, so note whether the user wrote one.
        let is_named = parsed.alias.is_some();
        let planned = SqlToRel::new(context).sql_to_expr_with_alias(parsed, &columns, &mut PlannerContext::new());
        let (expr, name) = match planned.map_err(|error| place(explain(error, &visible)))? {
            Expr::Alias(alias) if is_named => (*alias.expr, alias.name),
            Expr::Column(column) => (Expr::Column(column.clone()), column.name),
            expr => (expr, text.to_owned()),
        };
        check_repeatable(&expr).and_then(|()| Self::new(expr, &name, input)).map_err(place)
    }

    /// Types an expression. Its result takes a form that every client can read.
    pub fn new(expr: Expr, name: &str, input: &Schema) -> Result<Self> {
        if let Expr::Column(column) = &expr {
            return Ok(Self::column(&column.name, input)?.named(name));
        }
        let schema = DFSchema::try_from(input.clone())?;
        let state = session::base()?;
        let mut expr = common_type::unify(json::cast_from_text(expr)?, &schema)?;
        for rewrite in state.analyzer().function_rewrites() {
            expr = expr.transform_up(|expr| rewrite.rewrite(expr, &schema, state.config_options()))?.data;
        }
        let mut formula = Self { expr, field: Field::new(name, DataType::Null, true) };
        let data_type = formula.compile(&Arc::new(input.clone()))?.0.data_type(input)?;
        if data_type == *JSON_UNION_DATA_TYPE {
            let field = Column::Attrs.field().with_name(name);
            return Ok(Self { expr: cast(json::spelled(formula.expr), DataType::Utf8), field });
        }
        let plain = match &data_type {
            DataType::Utf8View | DataType::LargeUtf8 | DataType::Null => DataType::Utf8,
            DataType::BinaryView | DataType::LargeBinary => DataType::Binary,
            DataType::Dictionary(_, values) => values.as_ref().clone(),
            other => other.clone(),
        };
        if plain != data_type {
            formula.expr = cast(formula.expr, plain.clone());
        }
        formula.field.set_data_type(plain);
        Ok(formula)
    }

    /// The same formula under another name.
    pub fn named(self, name: &str) -> Self {
        Self { field: self.field.with_name(name), ..self }
    }

    /// The name of its result.
    pub fn name(&self) -> &str {
        self.field.name()
    }

    /// The column's name, if the formula is a bare column.
    pub fn as_column(&self) -> Option<&str> {
        self.expr.try_as_col().map(|column| column.name.as_str())
    }

    /// The names of the columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = String> {
        self.expr.column_refs().into_iter().map(|column| column.name.clone())
    }

    /// Binds the formula to the positions of the columns in `input`.
    pub fn compile(&self, input: &SchemaRef) -> Result<CompiledFormula> {
        if let Some(name) = self.as_column() {
            return Ok(CompiledFormula(col(name, input)?));
        }
        let schema = DFSchema::try_from(Arc::clone(input))?;
        let physical = session::base()?.create_physical_expr(expand::expand(self.expr.clone(), &schema)?, &schema)?;
        Ok(CompiledFormula(strict::make_strict(physical, input)?))
    }
}

/// A formula that is bound to the columns of some batches.
#[derive(Clone, Debug)]
pub struct CompiledFormula(Arc<dyn PhysicalExpr>);

impl CompiledFormula {
    /// Its value for each row.
    pub fn evaluate(&self, batch: &RecordBatch) -> datafusion::error::Result<ArrayRef> {
        self.0.evaluate(batch)?.into_array(batch.num_rows())
    }
}

fn explain(error: DataFusionError, visible: &Schema) -> QueryError {
    if let DataFusionError::SchemaError(cause, _) = error.find_root()
        && let SchemaError::FieldNotFound { field, .. } = &**cause
    {
        let known = visible.fields().iter().map(|field| field.name()).join(", ");
        return QueryError::Invalid(format!("there is no column `{field}`; the columns are {known}"));
    }
    error.into()
}

fn check_repeatable(expr: &Expr) -> Result<()> {
    let mut problem = None;
    expr.apply(|expr| {
        problem = match expr {
            Expr::ScalarFunction(call)
                if unrepeatable(expr).is_some() || call.func.signature().volatility == Volatility::Stable =>
            {
                Some(format!("`{}` would not give the same answer every time", call.name()))
            }
            Expr::AggregateFunction(_) | Expr::WindowFunction(_) => {
                Some("an expression sees one row; use an Aggregation to combine several".to_owned())
            }
            Expr::Exists(_) | Expr::InSubquery(_) | Expr::ScalarSubquery(_) | Expr::Unnest(_) => {
                Some("an expression gives one value for one row, so it holds no subquery or unnest".to_owned())
            }
            _ => None,
        };
        Ok(if problem.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    problem.map_or(Ok(()), |problem| Err(QueryError::Invalid(problem)))
}

/// The name of a function in `expr` that would not give the same answer twice at one snapshot.
pub fn unrepeatable(expr: &Expr) -> Option<&str> {
    let is_sketch = |name: &str| name.starts_with("approx_") && name != "approx_distinct";
    match expr {
        Expr::ScalarFunction(call)
            if call.func.signature().volatility == Volatility::Volatile || call.name() == "version" =>
        {
            Some(call.name())
        }
        Expr::AggregateFunction(call) => Some(call.func.name()).filter(|name| is_sketch(name)),
        Expr::WindowFunction(call) => Some(call.fun.name()).filter(|name| is_sketch(name)),
        _ => None,
    }
}
