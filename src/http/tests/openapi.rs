//! Checks that the OpenAPI document covers the table of routes, and agrees with itself.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::http::openapi_document;
use crate::http::route_table::routes;
use crate::http::server::route_pattern::Segment;

/// Every operation of the document, with its path and its method.
fn operations(document: &Value) -> impl Iterator<Item = (&str, &str, &Value)> {
    document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
        methods.as_object().unwrap().iter().map(move |(method, shown)| (path.as_str(), method.as_str(), shown))
    })
}

#[test]
fn the_examples_of_the_document_reach_every_endpoint() {
    let (routes, mut reached) = (routes(), BTreeSet::new());
    for (path, method, shown) in operations(&openapi_document::build(&routes)) {
        let variables = shown["parameters"].as_array().unwrap().iter().filter(|parameter| parameter["in"] == "path");
        let example = variables.fold(path.to_owned(), |path, variable| {
            let (name, example) = (variable["name"].as_str().unwrap(), &variable["example"]);
            assert!(!example.is_null(), "{name} in {path} has no example");
            path.replace(&format!("{{{name}}}"), example.to_string().trim_matches('"'))
        });
        assert!(!example.contains('{'), "a variable of {method} {example} is not described");
        let index = routes.index_of(&method.to_uppercase().parse().unwrap(), &example);
        reached.insert(index.unwrap_or_else(|| panic!("no endpoint takes {method} {example}")));
    }
    let missing = routes.entries().enumerate().filter(|(index, _)| !reached.contains(index));
    let missing: Vec<_> = missing
        .map(|(_, entry)| (entry.method, entry.segments.iter().map(Segment::label).collect::<String>()))
        .collect();
    assert!(missing.is_empty(), "these are not in the document; give each an `.about(…)`: {missing:?}");
}

#[test]
fn every_operation_has_a_summary_a_tag_and_an_id_of_its_own() {
    let (routes, mut ids) = (routes(), BTreeSet::new());
    for (path, method, shown) in operations(&openapi_document::build(&routes)) {
        let (id, summary) = (shown["operationId"].as_str().unwrap(), shown["summary"].as_str().unwrap());
        assert!(!id.is_empty() && id.chars().all(|char| char.is_ascii_alphanumeric()), "{method} {path}: {id}");
        assert!(!summary.is_empty() && !summary.contains('{') && shown["tags"][0] != "", "{method} {path}");
        assert!(ids.insert(id.to_owned()), "{id} is there twice");
    }
    // No operation has overwritten another.
    assert_eq!(ids.len(), routes.entries().map(|entry| openapi_document::operations(&entry).len()).sum::<usize>());
}

#[test]
fn bodies_have_examples_and_a_components_name_means_one_schema() {
    let (routes, mut schemas) = (routes(), BTreeMap::new());
    for it in routes.entries().flat_map(|entry| openapi_document::operations(&entry)) {
        assert!(it.body.iter().all(|(_, shape)| shape.example.is_some()), "{} {}", it.method, it.path);
        let contents = it.body.into_iter().chain(it.responses.into_iter().flat_map(|response| response.content));
        for (name, schema) in contents.flat_map(|(_, shape)| shape.components) {
            assert_eq!(*schemas.entry(name.clone()).or_insert_with(|| schema.clone()), schema, "{name}");
        }
    }
}

/// Lists the members that only one of an example and its schema has, at any depth.
fn mismatches(example: &Value, schema: &Value, components: &Value) -> Vec<String> {
    if let Some(reference) = schema["$ref"].as_str() {
        return mismatches(example, &components[reference.rsplit('/').next().unwrap()], components);
    }
    let within = |example, schema| mismatches(example, schema, components);
    match example {
        Value::Array(items) => items.iter().flat_map(|item| within(item, &schema["items"])).collect(),
        Value::Object(members) => {
            let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let missing = required.filter(|name| !members.contains_key(*name)).map(|name| format!("{name} is missing"));
            let others = &schema["additionalProperties"];
            let wrong = members.iter().flat_map(|(name, value)| match schema["properties"].get(name) {
                Some(member) => within(value, member),
                None if schema["properties"].is_object() && others.is_null() => vec![format!("{name} is unknown")],
                None => within(value, others),
            });
            missing.chain(wrong).collect()
        }
        _ => Vec::new(),
    }
}

#[test]
fn the_example_of_a_reply_has_the_members_of_its_schema() {
    let document = openapi_document::build(&routes());
    for (path, method, shown) in operations(&document) {
        for response in shown["responses"].as_object().unwrap().values() {
            let body = &response["content"]["application/json"];
            let found = mismatches(&body["example"], &body["schema"], &document["components"]["schemas"]);
            assert!(found.is_empty(), "{method} {path}: {found:?}");
        }
    }
}
