//! JSONB and UUID. Both are text to Arrow, in one canonical form, and a field's metadata tells them from other text.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Int64Type};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, TypeSignature, Volatility,
};
use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::assignment;
use crate::model::row::Datum;
use crate::model::sql_type::SqlType;
use crate::sql::engine::arrow_rows::sql_type_of;
use crate::sql::engine::columns::data_type;
use crate::sql::engine::errors::{explained, user_error};

/// The plans of views store these names.
pub const TO_JSONB: &str = "jsonb";
pub const TO_UUID: &str = "uuid_from_text";
pub const JSON_MEMBER: &str = "jsonb_extract";
pub const JSON_MEMBER_TEXT: &str = "jsonb_extract_text";
/// The prefix of the casts that give NULL where the others fail.
pub const TRY: &str = "try_";

/// DataFusion removes this key in a cast, and passes all others on.
const TYPE_KEY: &str = "ARROW:extension:name";
const TYPE_NAMES: [(SqlType, &str); 2] = [(SqlType::Json, "flowstead.jsonb"), (SqlType::Uuid, "flowstead.uuid")];

pub fn field(name: &str, sql_type: &SqlType) -> Field {
    let mut field = Field::new(name, data_type(sql_type), true);
    if let Some((_, type_name)) = TYPE_NAMES.into_iter().find(|(tagged, _)| tagged == sql_type) {
        field.metadata_mut().insert(TYPE_KEY.to_owned(), type_name.to_owned());
    }
    field
}

/// The type of a field that is JSONB or a UUID.
pub fn text_type_of(field: &Field) -> Option<SqlType> {
    let type_name = field.extension_type_name().filter(|_| field.data_type().is_string())?;
    TYPE_NAMES.into_iter().find(|(_, name)| *name == type_name).map(|(sql_type, _)| sql_type)
}

pub fn type_of_field(field: &Field) -> Result<SqlType> {
    text_type_of(field).map_or_else(|| sql_type_of(field.data_type()), Ok)
}

/// The bytes of the JSONB, the UUID or the BYTEA that some text stands for.
pub fn parsed_bytes(sql_type: &SqlType, written: &str) -> Result<Vec<u8>> {
    let mut value = Vec::new();
    assignment::parse(sql_type, written, &mut value).map_err(explained)?;
    let Datum::Bytes(bytes) = Datum::at(&value, 0) else { return Err(user_error(format!("{sql_type} has no bytes"))) };
    Ok(bytes.to_vec())
}

/// The canonical form of a JSONB or a UUID.
pub fn canonical(sql_type: &SqlType, written: &str) -> Result<String> {
    Ok(String::from_utf8_lossy(&parsed_bytes(sql_type, written)?).into_owned())
}

/// The type of each column of a plan that is sure to be JSONB or a UUID. DataFusion also gives that metadata to a union
/// or a `coalesce` that mixes in other text. If a plan does so anywhere, all its columns count as text.
pub fn certain_text_types(plan: &LogicalPlan) -> Result<Vec<Option<SqlType>>> {
    let types = |plan: &LogicalPlan| plan.schema().fields().iter().map(|field| text_type_of(field)).collect::<Vec<_>>();
    let mut is_mixed = false;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Union(union) = node {
            let differs = |input: &LogicalPlan| {
                types(node).iter().zip(types(input)).any(|(all, own)| all.is_some() && *all != own)
            };
            is_mixed |= union.inputs.iter().any(|input| differs(input));
        }
        let schema = merge_schema(&node.inputs());
        // The analyzer gives the projections below a union the fields of that union.
        if let LogicalPlan::Projection(projection) = node {
            let own = |expr: &Expr| text_type_of(&expr.clone().unalias().to_field(&schema).ok()?.1);
            is_mixed |=
                projection.expr.iter().zip(types(node)).any(|(expr, given)| given.is_some() && given != own(expr));
        }
        node.apply_expressions(|expr| {
            is_mixed |= expr.exists(|expr| Ok(mixes_in_text(expr, &schema)))?;
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(types(plan).into_iter().map(|sql_type| sql_type.filter(|_| !is_mixed)).collect())
}

fn mixes_in_text(expr: &Expr, schema: &DFSchema) -> bool {
    let operands: Vec<&Expr> = match expr {
        Expr::ScalarFunction(call)
            if [TO_JSONB, TO_UUID, JSON_MEMBER].contains(&call.name().trim_start_matches(TRY)) =>
        {
            return false;
        }
        Expr::ScalarFunction(call) => call.args.iter().collect(),
        Expr::AggregateFunction(call) => call.params.args.iter().collect(),
        Expr::WindowFunction(call) => call.params.args.iter().collect(),
        Expr::Case(case) => {
            case.when_then_expr.iter().map(|(_, then)| &**then).chain(case.else_expr.as_deref()).collect()
        }
        _ => return false,
    };
    let Some(result) = expr.to_field(schema).ok().and_then(|(_, field)| text_type_of(&field)) else { return false };
    operands.into_iter().any(|operand| match operand {
        Expr::Literal(value, _) => {
            value.try_as_str().flatten().is_some_and(|text| !canonical(&result, text).is_ok_and(|it| it == text))
        }
        _ => operand
            .to_field(schema)
            .is_ok_and(|(_, it)| it.data_type().is_string() && text_type_of(&it).as_ref() != Some(&result)),
    })
}

pub fn functions() -> Vec<ScalarUDF> {
    let mut functions = Vec::new();
    for (name, sql_type) in [(TO_JSONB, SqlType::Json), (TO_UUID, SqlType::Uuid)] {
        for (name, is_try) in [(name.to_owned(), false), (format!("{TRY}{name}"), true)] {
            let signature = Signature::exact(vec![DataType::Utf8], Volatility::Immutable);
            functions.push(CastFromText { name, result: field("", &sql_type), is_try, signature }.into());
        }
    }
    for gives_text in [false, true] {
        let keys = [DataType::Utf8, DataType::Int64].map(|key| TypeSignature::Exact(vec![DataType::Utf8, key]));
        functions
            .push(JsonMember { gives_text, signature: Signature::one_of(keys.into(), Volatility::Immutable) }.into());
    }
    functions
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CastFromText {
    name: String,
    result: Field,
    is_try: bool,
    signature: Signature,
}

impl ScalarUDFImpl for CastFromText {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::new(self.result.clone().with_name(&self.name)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (sql_type, texts) = (type_of_field(&self.result)?, call.args[0].to_array(call.number_rows)?);
        let convert = |text: Option<&str>| match text.map(|text| canonical(&sql_type, text)).transpose() {
            Err(_) if self.is_try => Ok(None),
            converted => converted,
        };
        let values = texts.as_string::<i32>().iter().map(convert).collect::<Result<StringArray>>()?;
        Ok(ColumnarValue::Array(Arc::new(values)))
    }
}

/// The operators `->` and `->>`. They also take text, and give NULL if that is not JSON.
#[derive(Debug, PartialEq, Eq, Hash)]
struct JsonMember {
    gives_text: bool,
    signature: Signature,
}

fn member<'a>(json: &'a str, name: &str) -> Option<&'a RawValue> {
    serde_json::from_str::<IndexMap<String, &RawValue>>(json).ok()?.get(name).copied()
}

/// A negative index counts from the end.
fn item(json: &str, index: i64) -> Option<&RawValue> {
    let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    items.get(usize::try_from(if index < 0 { index + items.len() as i64 } else { index }).ok()?).copied()
}

impl JsonMember {
    fn result(&self, found: &RawValue) -> Option<String> {
        match found.get() {
            json if self.gives_text && json.starts_with(['"', 'n']) => serde_json::from_str(json).ok()?,
            json => canonical(&SqlType::Json, json).ok(),
        }
    }
}

impl ScalarUDFImpl for JsonMember {
    fn name(&self) -> &str {
        if self.gives_text { JSON_MEMBER_TEXT } else { JSON_MEMBER }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::new(field(self.name(), &if self.gives_text { SqlType::String } else { SqlType::Json })))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (documents, keys) = (call.args[0].to_array(call.number_rows)?, call.args[1].to_array(call.number_rows)?);
        let documents = documents.as_string::<i32>().iter();
        let values: StringArray = match keys.as_primitive_opt::<Int64Type>() {
            Some(indices) => documents.zip(indices).map(|(json, index)| self.result(item(json?, index?)?)).collect(),
            None => {
                documents.zip(keys.as_string::<i32>()).map(|(json, name)| self.result(member(json?, name?)?)).collect()
            }
        };
        Ok(ColumnarValue::Array(Arc::new(values)))
    }
}
