//! Searches the metadata.

use serde_json::{Value, json};

use super::api::url_encode;
use super::context::ClientContext;
use crate::cli::output::{counted, print_notice, value_text};
use crate::model::error::Result;

/// Find applications, programs and data by their names, tags, properties and fields
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead search 'order*'\n  flowstead search owner:billing --target dataset")]
pub struct Search {
    /// An entity that has any of them is found
    #[arg(required = true)]
    terms: Vec<String>,
    /// Only this kind, such as app, program, dataset, stream, topic or connector; may be repeated
    #[arg(long = "target", value_name = "KIND")]
    targets: Vec<String>,
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: u32,
}

fn summary(result: &Value) -> Value {
    let (entity, user, system) =
        (&result["metadataEntity"], &result["metadata"]["USER"], &result["metadata"]["SYSTEM"]);
    let parts = entity["details"].as_object().into_iter().flatten();
    let parts = parts.filter(|(key, _)| !["namespace", "version", "type"].contains(&key.as_str()));
    let mut names: Vec<_> = parts.map(|(_, value)| value_text(value)).collect();
    // The path of a topic or a connector ends in an id, so its name is shown instead.
    if let (Some(last), Some(name)) = (names.last_mut(), system["properties"]["entity-name"].as_str()) {
        name.clone_into(last);
    }
    let tags: Vec<_> = user["tags"].as_array().into_iter().flatten().map(value_text).collect();
    let kind = entity["details"].get("type").unwrap_or(&entity["type"]);
    json!({ "kind": value_text(kind).to_lowercase(), "name": names.join("."), "tags": tags.join(", "), "description": system["properties"]["description"] })
}

impl Search {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let targets: String = self.targets.iter().map(|target| format!("&target={}", url_encode(target))).collect();
        let query =
            format!("query={}&limit={}&showCustom=true{targets}", url_encode(&self.terms.join(" ")), self.limit);
        let found = client.get(&format!("/v2/metadata/search?{query}"))?;
        let results = found["results"].as_array().into_iter().flatten();
        let results: Vec<_> =
            results.map(|result| if client.is_json { result.clone() } else { summary(result) }).collect();
        client.print_list(
            &results,
            &["kind", "name", "tags", "description"],
            "Nothing was found; a term may end in *.",
        )?;
        if let Some(total) = found["total"].as_u64().filter(|total| *total > results.len() as u64) {
            print_notice(format_args!("There are {}; --limit shows more.", counted(total, "result")));
        }
        Ok(())
    }
}
