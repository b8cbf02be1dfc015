//! The SQL expressions that plans may hold wherever they name a column.
//!
//! A [`Formula`] is such an expression, parsed and typed. A [`CompiledFormula`] is ready to evaluate on batches.

mod environment;
pub(crate) mod standalone;
mod strict;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use backsight_runtime::{QueryError, Result};
use backsight_store::Column;
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::col;
use datafusion::prelude::{cast, ident};
use datafusion::sql::sqlparser::ast;
use itertools::Itertools;

use crate::bind::bind;
use crate::{Context, dialect, json, session};

/// Whether a column is *hidden*: operators use it, and results leave it out.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with('$')
}

/// A deterministic SQL expression in an execution plan, with its column names and types already checked.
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
        Self::parse_in(text, input, &Context::new()?)
    }

    fn parse_in(text: &str, input: &Schema, context: &Context) -> Result<Self> {
        let text = text.trim();
        if !is_hidden(text) && input.column_with_name(text).is_some() {
            return Self::column(text, input);
        }
        let visible =
            Schema::new(input.fields().iter().filter(|field| !is_hidden(field.name())).cloned().collect_vec());
        let mut row = environment::Row { columns: DFSchema::try_from(visible)?, context };
        let place = |error: QueryError| error.at(format_args!("`{text:.200}`"));
        let parsed = dialect::expression(text).map_err(place)?;
        let expr = bind(&mut row, &parsed.expr).map_err(place)?;
        let name = match (parsed.alias, &parsed.expr, &expr) {
            (Some(alias), ..) => alias.value,
            (_, ast::Expr::Identifier(_) | ast::Expr::Nested(_), Expr::Column(column)) => column.name.clone(),
            _ => text.to_owned(),
        };
        Self::new(expr, &name, input).map_err(place)
    }

    /// Types an expression, and casts its result to a type that every client can read.
    pub fn new(expr: Expr, name: &str, input: &Schema) -> Result<Self> {
        if let Expr::Column(column) = &expr {
            return Ok(Self::column(&column.name, input)?.named(name));
        }
        let mut formula = Self { expr, field: Field::new(name, DataType::Null, true) };
        let data_type = formula.compile(&Arc::new(input.clone()))?.0.data_type(input)?;
        if json::is_union(&data_type) {
            let field = Column::Attrs.field().with_name(name);
            return Ok(Self { expr: json::spelled(formula.expr), field });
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
        let physical = session::base()?.create_physical_expr(self.expr.clone(), &schema)?;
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
