//! The answers to `GetSqlInfo` and `GetXdbcTypeInfo`, which describe Backsight's SQL dialect and its types.

use arrow::datatypes::{DataType, Field};
use arrow_flight::error::Result;
use arrow_flight::sql::metadata::{
    SqlInfoData, SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoData, XdbcTypeInfoDataBuilder,
};
use arrow_flight::sql::{
    Nullable, Searchable, SqlInfo, SqlNullOrdering, SqlSupportedCaseSensitivity, SqlSupportedTransaction, XdbcDataType,
};

/// The answer to `GetSqlInfo`. It includes every item that JDBC's `DatabaseMetaData` reads, because the driver fails if
/// an item is missing.
pub(super) fn sql_info() -> Result<SqlInfoData> {
    use SqlInfo::*;

    let mut info = SqlInfoDataBuilder::new();
    let texts = [
        (FlightSqlServerName, "Backsight"),
        (FlightSqlServerVersion, env!("CARGO_PKG_VERSION")),
        (FlightSqlServerArrowVersion, arrow::ARROW_VERSION),
        (SqlIdentifierQuoteChar, "\""),
        (SqlSearchStringEscape, "\\"),
        (SqlExtraNameCharacters, "$"),
        (SqlSchemaTerm, "schema"),
        (SqlProcedureTerm, "procedure"),
        (SqlCatalogTerm, "catalog"),
    ];
    texts.into_iter().for_each(|(name, text)| info.append(name, text));

    let supported = [
        FlightSqlServerSql,
        FlightSqlServerCancel,
        FlightSqlServerBulkIngestion,
        SqlDdlTable,
        SqlAllTablesAreSelectable,
        SqlSupportsColumnAliasing,
        SqlNullPlusNullIsNull,
        SqlSupportsTableCorrelationNames,
        SqlSupportsExpressionsInOrderBy,
        SqlSupportsOrderByUnrelated,
        SqlSupportsLikeEscapeClause,
        SqlCatalogAtStart,
        SqlCorrelatedSubqueriesSupported,
    ];
    supported.into_iter().for_each(|name| info.append(name, true));
    let unsupported = [
        FlightSqlServerReadOnly,
        FlightSqlServerSubstrait,
        FlightSqlServerIngestTransactionsSupported,
        SqlDdlCatalog,
        SqlDdlSchema,
        SqlSupportsDifferentTableCorrelationNames,
        SqlSupportsNonNullableColumns,
        SqlSupportsIntegrityEnhancementFacility,
        SqlSelectForUpdateSupported,
        SqlStoredProceduresSupported,
        SqlMaxRowSizeIncludesBlobs,
        SqlTransactionsSupported,
        SqlDataDefinitionCausesTransactionCommit,
        SqlDataDefinitionsInTransactionsIgnored,
        SqlBatchUpdatesSupported,
        SqlSavepointsSupported,
        SqlNamedParametersSupported,
        SqlLocatorsUpdateCopy,
        SqlStoredFunctionsUsingCallSyntaxSupported,
    ];
    unsupported.into_iter().for_each(|name| info.append(name, false));

    let choices_and_bit_sets = [
        (FlightSqlServerTransaction, SqlSupportedTransaction::None as i32),
        (SqlIdentifierCase, SqlSupportedCaseSensitivity::SqlCaseSensitivityLowercase as i32),
        (SqlQuotedIdentifierCase, SqlSupportedCaseSensitivity::SqlCaseSensitivityUnknown as i32),
        (SqlNullOrdering, self::SqlNullOrdering::SqlNullsSortedLow as i32),
        (SqlSupportedGroupBy, 0b11),
        (SqlSupportedGrammar, 0b1),
        (SqlAnsi92SupportedLevel, 0b1),
        (SqlOuterJoinsSupportLevel, 0b100),
        (SqlSchemasSupportedActions, 0),
        (SqlCatalogsSupportedActions, 0),
        (SqlSupportedPositionedCommands, 0),
        (SqlSupportedSubqueries, 0b1111),
        (SqlSupportedUnions, 0b11),
        (SqlSupportedTransactionsIsolationLevels, 0b1),
        (SqlSupportedResultSetTypes, 0b10),
    ];
    choices_and_bit_sets.into_iter().for_each(|(name, value)| info.append(name, value));

    // Zero means that there is no limit.
    for limit in SqlMaxBinaryLiteralLength as u32..=SqlMaxUsernameLength as u32 {
        if limit != SqlMaxRowSizeIncludesBlobs as u32 {
            info.append(limit, if limit == SqlMaxStatementLength as u32 { 1_i64 << 20 } else { 0 });
        }
    }
    info.append(SqlDefaultTransactionIsolation, 0_i64);
    info.append(SqlSupportsConvert, std::collections::BTreeMap::<i32, Vec<i32>>::new());
    let lists: [(_, &[&str]); 5] = [
        (SqlKeywords, &["ILIKE", "LIMIT", "OFFSET", "QUALIFY", "VERSION"]),
        (SqlNumericFunctions, &["abs", "ceil", "exp", "floor", "ln", "log", "power", "round", "sqrt", "trunc"]),
        (SqlStringFunctions, &["concat", "left", "length", "lower", "replace", "right", "substr", "trim", "upper"]),
        (SqlSystemFunctions, &["coalesce", "nullif"]),
        (SqlDatetimeFunctions, &["current_date", "date_bin", "date_part", "date_trunc", "now", "to_timestamp"]),
    ];
    lists.into_iter().for_each(|(name, list)| info.append(name, list));
    info.build()
}

/// Each type's SQL name, its XDBC code, and its greatest precision in digits.
const TYPES: [(&str, XdbcDataType, Option<i32>); 13] = [
    ("BOOLEAN", XdbcDataType::XdbcBit, None),
    ("TINYINT", XdbcDataType::XdbcTinyint, Some(3)),
    ("SMALLINT", XdbcDataType::XdbcSmallint, Some(5)),
    ("INTEGER", XdbcDataType::XdbcInteger, Some(10)),
    ("BIGINT", XdbcDataType::XdbcBigint, Some(19)),
    ("REAL", XdbcDataType::XdbcReal, Some(7)),
    ("DOUBLE", XdbcDataType::XdbcDouble, Some(15)),
    ("DECIMAL", XdbcDataType::XdbcDecimal, Some(38)),
    ("VARCHAR", XdbcDataType::XdbcVarchar, None),
    ("BYTEA", XdbcDataType::XdbcVarbinary, None),
    ("DATE", XdbcDataType::XdbcDate, None),
    ("TIME", XdbcDataType::XdbcTime, None),
    ("TIMESTAMP", XdbcDataType::XdbcTimestamp, None),
];

pub(super) fn type_info() -> Result<XdbcTypeInfoData> {
    let mut info = XdbcTypeInfoDataBuilder::new();
    for (name, data_type, digits) in TYPES {
        let is_text = name == "VARCHAR";
        let is_decimal = name == "DECIMAL";
        let quote = is_text.then(|| "'".to_owned());
        info.append(XdbcTypeInfo {
            type_name: name.to_owned(),
            data_type,
            sql_data_type: data_type,
            column_size: digits,
            literal_prefix: quote.clone(),
            literal_suffix: quote,
            create_params: is_decimal.then(|| vec!["precision".to_owned(), "scale".to_owned()]),
            nullable: Nullable::NullabilityNullable,
            case_sensitive: is_text,
            searchable: if is_text { Searchable::Full } else { Searchable::Basic },
            unsigned_attribute: digits.map(|_| false),
            num_prec_radix: digits.map(|_| 10),
            minimum_scale: is_decimal.then_some(0),
            maximum_scale: digits.filter(|_| is_decimal),
            ..XdbcTypeInfo::default()
        });
    }
    info.build()
}

/// Returns `field` with its SQL type name added to its metadata, where JDBC looks for the name.
pub(super) fn with_type_name(field: &Field) -> Field {
    use DataType::*;
    let name = match field.data_type() {
        Boolean => "BOOLEAN",
        Int8 => "TINYINT",
        Int16 => "SMALLINT",
        Int32 => "INTEGER",
        Int64 => "BIGINT",
        Float32 => "REAL",
        Float64 => "DOUBLE",
        Decimal128(..) => "DECIMAL",
        Utf8 => "VARCHAR",
        Binary => "BYTEA",
        Date32 | Date64 => "DATE",
        Time32(_) | Time64(_) => "TIME",
        Timestamp(..) => "TIMESTAMP",
        _ => return field.clone(),
    };
    let mut field = field.clone();
    field.metadata_mut().insert("ARROW:FLIGHT:SQL:TYPE_NAME".to_owned(), name.to_owned());
    field
}
