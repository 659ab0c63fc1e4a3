//! A view of a stream: a format and a schema that read typed columns from the bodies of its events.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::error::{Error, Result, quoted};
use super::names::Name;
use super::schema::Schema;
use super::sql_type::SqlType;

/// The fields of the Common Log Format, and the two that the combined format adds.
const CLF_FIELDS: [(&str, SqlType); 9] = [
    ("remote_host", SqlType::String),
    ("remote_login", SqlType::String),
    ("auth_user", SqlType::String),
    ("request_time", SqlType::String),
    ("request", SqlType::String),
    ("status", SqlType::Int),
    ("content_length", SqlType::Long),
    ("referrer", SqlType::String),
    ("user_agent", SqlType::String),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Format")]
pub enum ViewFormat {
    Json,
    Csv,
    Tsv,
    Clf,
    Text,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "View")]
pub struct StreamView {
    #[schemars(with = "String")]
    pub name: Name,
    pub format: ViewFormat,
    pub schema: Option<Value>,
    /// For `csv`, in place of the comma.
    pub delimiter: Option<char>,
}

impl StreamView {
    /// Also checks that the parts of the view fit each other.
    pub fn fields(&self) -> Result<Vec<(String, SqlType)>> {
        if let Some(delimiter) = self.delimiter.filter(|delimiter| {
            self.format != ViewFormat::Csv || !delimiter.is_ascii() || "\"\r\n".contains(*delimiter)
        }) {
            return Err(Error::invalid(format!(
                "only csv takes a delimiter, in ASCII and no quote or line break; not {delimiter:?}"
            )));
        }
        let fields = match (&self.schema, self.format) {
            (Some(schema), _) => Schema::parse(&schema.as_str().map_or_else(|| schema.to_string(), str::to_owned))
                .map_err(|error| error.at("schema"))?
                .fields(),
            (None, ViewFormat::Clf) => CLF_FIELDS.map(|(name, sql_type)| (name.to_owned(), sql_type)).into(),
            (None, ViewFormat::Text) => vec![("body".to_owned(), SqlType::String)],
            (None, _) => Vec::new(),
        };
        let fields_max = match self.format {
            ViewFormat::Clf => CLF_FIELDS.len(),
            ViewFormat::Text => 1,
            _ => usize::MAX,
        };
        match fields.get(fields_max) {
            _ if fields.is_empty() => {
                Err(Error::invalid(r#"the view needs a schema, like {"user": "string", "amount": "long"}"#))
            }
            Some((extra, _)) => Err(Error::invalid(format!(
                "the format has only {fields_max} of the fields, and none for {}",
                quoted(extra)
            ))),
            None => Ok(fields),
        }
    }
}

/// The fields of a line of an access log. `None` stands for `-`. A line that is not one has no fields.
pub fn split_clf(line: &[u8]) -> Vec<Option<Vec<u8>>> {
    let (mut fields, mut bytes) = (Vec::new(), line.trim_ascii().iter().copied());
    while let Some(first) = bytes.find(|byte| *byte != b' ').filter(|_| fields.len() < CLF_FIELDS.len()) {
        let (end, mut field) = match (fields.len(), first) {
            (3, b'[') => (b']', Vec::new()),
            (4 | 7 | 8, b'"') => (b'"', Vec::new()),
            (3 | 4, _) => return Vec::new(),
            _ => (b' ', vec![first]),
        };
        while let Some(byte) = bytes.next().filter(|byte| *byte != end) {
            match if end == b'"' && byte == b'\\' { bytes.next() } else { None } {
                Some(escaped @ (b'"' | b'\\')) => field.push(escaped),
                other => field.extend([byte].into_iter().chain(other)),
            }
        }
        fields.push(Some(field).filter(|field| field != b"-"));
    }
    if fields.len() < 7 { Vec::new() } else { fields }
}
