//! The leaves of a plan: streams, datasets and constant rows.

use std::any::Any;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableScan};

use super::builder::{Builder, Rows};
use super::facts::{Facts, Frontier};
use super::scalars::{bind, refusal};
use crate::model::sql_type::{SqlField, SqlType};
use crate::model::table_schema::RowLayout;
use crate::model::view_plan::{EventTime, Operator, Relation, Source, WatermarkBound};
use crate::sql::engine::arrow_rows::encode_scalar;
use crate::sql::engine::columns::data_type;
use crate::sql::engine::provider::ScanProvider;
use crate::sql::table::{Table, TableOrigin};

/// A scan's table, with the columns that it gives and the filters that were pushed into it.
pub struct Scan {
    pub table: Table,
    pub columns: Vec<usize>,
    pub filters: Vec<Expr>,
}

impl Scan {
    pub fn of(scan: &TableScan) -> Result<Self> {
        let provider = source_as_provider(&scan.source)?;
        let Some(ScanProvider { table, .. }) = (&*provider as &dyn Any).downcast_ref() else {
            return Err(refusal(
                format!("the table function {}", scan.table_name),
                "use VALUES, or put its rows in a table",
            ));
        };
        let schema = DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?;
        let all: Vec<_> = (0..table.columns.len()).collect();
        let filters = scan.filters.iter().map(|filter| bind(filter, &[(&schema, &all)])).collect::<Result<_>>()?;
        Ok(Self { table: table.clone(), columns: scan.projection.clone().unwrap_or(all), filters })
    }
}

/// The JSON of a dataset that SQL has not made is as its writer spelt it. That is `TEXT`, since `JSONB` is normalized.
fn with_json_as_text(sql_type: &SqlType) -> SqlType {
    let field = |field: &SqlField| SqlField { sql_type: with_json_as_text(&field.sql_type), ..field.clone() };
    match sql_type {
        SqlType::Json => SqlType::String,
        SqlType::Array(item) => SqlType::Array(with_json_as_text(item).into()),
        SqlType::Map(value) => SqlType::Map(with_json_as_text(value).into()),
        SqlType::Struct(fields) => SqlType::Struct(fields.iter().map(field).collect()),
        other => other.clone(),
    }
}

pub fn push_columns(facts: &mut Facts, table: &Table) -> Result<()> {
    let is_typed = table.schema.is_some() || table.stream_schema.is_some();
    for SqlField { name, sql_type, .. } in &table.columns {
        facts.push(name, &data_type(sql_type))?.sql_type =
            if is_typed { sql_type.clone() } else { with_json_as_text(sql_type) };
    }
    Ok(())
}

fn event_time(table: &Table) -> Option<EventTime> {
    let schema = table.stream_schema.as_ref()?;
    let name = &schema.columns[schema.event_time?].name;
    let is_time = |field: &SqlField| matches!(field.sql_type, SqlType::Timestamp | SqlType::TimestampTz);
    let column = table.columns.iter().position(|field| field.name == *name && is_time(field))?;
    Some(EventTime { column, lateness_us: schema.lateness_us? })
}

/// The primary key of a SQL table. A view's key changes when the view is replaced, and differs from a primary key in
/// that its columns may be NULL.
fn primary_key(table: &Table) -> Option<Vec<usize>> {
    let schema = table.schema.as_ref()?;
    let RowLayout::Keyed(key) = &schema.layout else { return None };
    (!key.is_empty() && key.iter().all(|column| schema.columns[*column].is_not_null)).then(|| key.clone())
}

/// The node with all rows and columns of a table.
pub fn source(builder: &mut Builder, table: &Table) -> Result<usize> {
    let relation = match &table.origin {
        TableOrigin::Dataset(name) => Relation::Dataset(name.clone()),
        TableOrigin::Stream(name) if table.stream_schema.is_some() => Relation::TypedStream(name.clone()),
        TableOrigin::Stream(name) => Relation::Stream(name.clone(), table.view.clone()),
    };
    let is_append_only = matches!(table.origin, TableOrigin::Stream(_))
        || table.schema.as_ref().is_some_and(|schema| schema.layout == RowLayout::Blocks);
    let mut facts = Facts { columns: Vec::new(), keys: primary_key(table).into_iter().collect(), is_append_only };
    push_columns(&mut facts, table)?;
    let (known, event_time) = (builder.sources.iter().position(|known| known.relation == relation), event_time(table));
    let source = known.unwrap_or(builder.sources.len());
    if known.is_none() {
        builder.sources.push(Source { relation, columns: table.columns.clone(), event_time });
    }
    if let Some(EventTime { column, .. }) = event_time {
        let bounds = vec![WatermarkBound { source, offset_us: 0 }];
        facts.columns[column].frontier = Some(Frontier { bounds, is_window: false });
    }
    builder.add(Operator::Source(source), Vec::new(), facts, table.name.clone())
}

/// Constant rows. The optimizer has computed their values.
pub fn values(builder: &mut Builder, rows: &[Vec<Expr>], schema: &DFSchema) -> Result<Rows> {
    let encode = |expr: &Expr, wanted: &DataType| match expr.clone().unalias() {
        Expr::Literal(value, _) => encode_scalar(&value.cast_to(wanted)?),
        other => Err(refusal(format!("{other} in VALUES"), "write a constant")),
    };
    let encode_row = |row: &Vec<Expr>| {
        let values = row.iter().zip(schema.fields()).map(|(expr, field)| encode(expr, field.data_type()));
        Ok(values.collect::<Result<Vec<_>>>()?.concat())
    };
    let keys = if rows.len() <= 1 { vec![Vec::new()] } else { Vec::new() };
    let mut facts = Facts { columns: Vec::new(), keys, is_append_only: true };
    for field in schema.fields() {
        facts.push(field.name(), field.data_type())?;
    }
    let detail = if rows.len() == 1 { "1 row".to_owned() } else { format!("{} rows", rows.len()) };
    let operator = Operator::Values(rows.iter().map(encode_row).collect::<Result<_>>()?);
    Ok(Rows { node: builder.add(operator, Vec::new(), facts, detail)?, columns: (0..schema.fields().len()).collect() })
}
