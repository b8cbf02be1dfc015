//! Flight SQL's metadata commands, with which a tool lists catalogs, schemas, tables and keys.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};
use arrow_flight::sql::{Command, CommandGetTables};
use backsight_planner::{CATALOG, RelationInfo, SCHEMAS, list_relations, resolve};
use itertools::Itertools;
use tonic::Status;

use super::statement::CallOptions;
use super::{server_info, unsupported};
use crate::error::status;
use crate::node::Node;

const TABLE: &str = "TABLE";

/// The rows that a metadata command asks for.
pub(super) async fn answer(node: &Node, command: Command, call: CallOptions) -> Result<RecordBatch, Status> {
    let built = match command {
        Command::CommandGetCatalogs(command) => {
            let mut builder = command.into_builder();
            builder.append(CATALOG);
            builder.build()
        }
        Command::CommandGetDbSchemas(command) => {
            let mut builder = command.into_builder();
            SCHEMAS.iter().for_each(|schema| builder.append(CATALOG, schema));
            builder.build()
        }
        Command::CommandGetTableTypes(command) => {
            let mut builder = command.into_builder();
            builder.append(TABLE);
            builder.build()
        }
        Command::CommandGetTables(command) => {
            let snapshot = resolve(&node.store, call.snapshot).await.map_err(status)?;
            tables(command, &list_relations(&snapshot).map_err(status)?)
        }
        Command::CommandGetSqlInfo(command) => {
            server_info::sql_info().and_then(|all| command.into_builder(&all).build())
        }
        Command::CommandGetXdbcTypeInfo(command) => {
            server_info::type_info().and_then(|all| command.into_builder(&all).build())
        }
        Command::CommandGetPrimaryKeys(_) => Ok(no_primary_keys()),
        Command::CommandGetExportedKeys(_)
        | Command::CommandGetImportedKeys(_)
        | Command::CommandGetCrossReference(_) => Ok(no_foreign_keys()),
        other => return Err(unsupported(&other)),
    };
    built.map_err(|error| Status::invalid_argument(error.to_string()))
}

fn tables(mut command: CommandGetTables, relations: &[RelationInfo]) -> arrow_flight::error::Result<RecordBatch> {
    // `BASE TABLE` is the SQL standard's name for `TABLE`.
    command.table_types.iter_mut().filter(|kind| *kind == "BASE TABLE").for_each(|kind| TABLE.clone_into(kind));
    let mut builder = command.into_builder();
    for relation in relations {
        let columns = relation.columns.fields().iter().map(|field| server_info::with_type_name(field)).collect_vec();
        builder.append(CATALOG, relation.schema, &relation.name, TABLE, &Schema::new(columns))?;
    }
    builder.build()
}

fn no_rows(columns: &[(&str, DataType, bool)]) -> RecordBatch {
    let fields = columns.iter().map(|(name, data_type, nullable)| Field::new(*name, data_type.clone(), *nullable));
    RecordBatch::new_empty(Arc::new(Schema::new(fields.collect_vec())))
}

/// The answer to `GetPrimaryKeys`. It is always empty, because tables cannot declare keys.
fn no_primary_keys() -> RecordBatch {
    use DataType::{Int32, Utf8};
    no_rows(&[
        ("catalog_name", Utf8, true),
        ("db_schema_name", Utf8, true),
        ("table_name", Utf8, false),
        ("column_name", Utf8, false),
        ("key_sequence", Int32, false),
        ("key_name", Utf8, true),
    ])
}

fn no_foreign_keys() -> RecordBatch {
    use DataType::{Int32, UInt8, Utf8};
    no_rows(&[
        ("pk_catalog_name", Utf8, true),
        ("pk_db_schema_name", Utf8, true),
        ("pk_table_name", Utf8, false),
        ("pk_column_name", Utf8, false),
        ("fk_catalog_name", Utf8, true),
        ("fk_db_schema_name", Utf8, true),
        ("fk_table_name", Utf8, false),
        ("fk_column_name", Utf8, false),
        ("key_sequence", Int32, false),
        ("fk_key_name", Utf8, true),
        ("pk_key_name", Utf8, true),
        ("update_rule", UInt8, false),
        ("delete_rule", UInt8, false),
    ])
}
