//! Converts the JSON that PostgreSQL writes for an array, a composite value or an hstore to the literal that it reads.

use chrono::TimeDelta;
use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::cell_text::{decode_base64, to_local_time};
use crate::connectors::databases::field::FieldKind;
use crate::connectors::rows::Cell;
use crate::model::error::{Error, Result, quoted};

/// PostgreSQL's limit on the dimensions of an array.
const DIMENSIONS_MAX: usize = 6;

fn in_quotes(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

fn members(json: &str) -> Result<IndexMap<String, &RawValue>> {
    serde_json::from_str(json).map_err(|_| Error::invalid(format!("{} is no JSON object", quoted(json))))
}

fn elements(json: &str) -> Result<Vec<&RawValue>> {
    serde_json::from_str(json).map_err(|_| Error::invalid(format!("{} is no JSON array", quoted(json))))
}

/// The quoted literal for a value within an array, a composite value or an hstore; `None` for null.
fn part(kind: &FieldKind, json: &RawValue) -> Result<Option<String>> {
    let text = match (kind, Cell::from_json(json.get())?) {
        (_, Cell::Null) => return Ok(None),
        (FieldKind::Json, _) => json.get().to_owned(),
        (FieldKind::Bytes, Cell::Text(text)) if !text.starts_with("\\x") => {
            decode_base64(&text)?.iter().fold("\\x".to_owned(), |hex, byte| hex + &format!("{byte:02x}"))
        }
        (FieldKind::LocalTime, Cell::Text(text)) => to_local_time(text, TimeDelta::zero()),
        (_, Cell::Text(text)) => text,
        (_, Cell::Json(json)) => literal(kind, &json)?,
    };
    Ok(Some(in_quotes(&text)))
}

fn array(element: &FieldKind, delimiter: char, json: &str, dimensions: usize) -> Result<String> {
    let elements = elements(json)?;
    if dimensions > DIMENSIONS_MAX {
        return Err(Error::invalid(format!("an array may have {DIMENSIONS_MAX} dimensions")));
    }
    let text = |json: &RawValue| {
        if json.get().starts_with('[') && !matches!(element, FieldKind::Json | FieldKind::Array(..) | FieldKind::Vector)
        {
            array(element, delimiter, json.get(), dimensions + 1)
        } else {
            Ok(part(element, json)?.unwrap_or_else(|| "NULL".to_owned()))
        }
    };
    Ok(format!("{{{}}}", elements.into_iter().map(text).collect::<Result<Vec<_>>>()?.join(&delimiter.to_string())))
}

/// The literal for a value of this kind. A kind that has no special form gets the JSON as it stands.
pub fn literal(kind: &FieldKind, json: &str) -> Result<String> {
    match kind {
        FieldKind::Array(element, delimiter) => array(element, *delimiter, json, 1),
        FieldKind::Composite(attributes) => {
            let mut members = members(json)?;
            let text = |(name, kind): &(String, FieldKind)| {
                Ok(members.swap_remove(name).map(|json| part(kind, json)).transpose()?.flatten().unwrap_or_default())
            };
            let texts = attributes.iter().map(text).collect::<Result<Vec<_>>>()?;
            match members.first() {
                Some((name, _)) => Err(Error::invalid(format!("its type has no attribute {}", quoted(name)))),
                None => Ok(format!("({})", texts.join(","))),
            }
        }
        FieldKind::Hstore => {
            let pair = |(key, json): (String, &RawValue)| {
                Ok(format!("{}=>{}", in_quotes(&key), part(&FieldKind::Text, json)?.as_deref().unwrap_or("NULL")))
            };
            Ok(members(json)?.into_iter().map(pair).collect::<Result<Vec<_>>>()?.join(","))
        }
        // An oid is a string in JSON.
        FieldKind::Vector => {
            Ok(elements(json)?.iter().map(|json| json.get().trim_matches('"')).collect::<Vec<_>>().join(" "))
        }
        _ => Ok(json.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_becomes_the_literal_of_its_type_or_is_refused() {
        let list = |kind| FieldKind::Array(Box::new(kind), ',');
        let pair =
            FieldKind::Composite(vec![("a".to_owned(), FieldKind::Text), ("b".to_owned(), list(FieldKind::Integer))]);
        for (kind, json, text) in [
            (list(FieldKind::Text), r#"[["a\"", "NULL"], [null, "\\"]]"#, r#"{{"a\"","NULL"},{NULL,"\\"}}"#),
            (list(FieldKind::Json), r#"[[1], "1"]"#, r#"{"[1]","\"1\""}"#),
            (list(FieldKind::Bytes), r#"["AP8=", "\\x01"]"#, r#"{"\\x00ff","\\x01"}"#),
            (pair.clone(), r#"{"b": [1]}"#, r#"(,"{\"1\"}")"#),
            (FieldKind::Hstore, r#"{"a": null, "b": 1}"#, r#""a"=>NULL,"b"=>"1""#),
        ] {
            assert_eq!(literal(&kind, json).unwrap(), text);
        }
        for (kind, json) in
            [(pair, r#"{"c": 1}"#), (list(FieldKind::Text), "[[[[[[[1]]]]]]]"), (FieldKind::Hstore, "[]")]
        {
            assert!(literal(&kind, json).is_err(), "{json}");
        }
    }
}
