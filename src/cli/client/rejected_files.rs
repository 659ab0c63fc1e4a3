//! `flowstead connectors rejected`: lists and dismisses the files that a source could not read.

use serde_json::{Value, json};

use super::context::ClientContext;
use crate::cli::output::{counted, format_time, print_notice};
use crate::model::error::Result;

const PAGE_FILES_MAX: usize = 1000;

#[derive(clap::Args)]
#[group(id = "rejected")]
pub struct RejectedFilesOptions {
    /// Take the entry with this id off the list; its file stays where it is
    #[arg(long, value_name = "ID")]
    dismiss: Option<u64>,
    /// Take all entries off the list
    #[arg(long, conflicts_with = "dismiss")]
    dismiss_all: bool,
    /// How many to list, from the newest
    #[arg(long, value_name = "N", default_value_t = 100, conflicts_with_all = ["dismiss", "dismiss_all"])]
    limit: u32,
}

impl RejectedFilesOptions {
    /// `connector` is the connector's path in the API.
    pub fn run(self, client: &ClientContext, connector: &str) -> Result<()> {
        let path = format!("{connector}/rejected-files");
        if self.dismiss.is_none() && !self.dismiss_all {
            return list(client, &path, self.limit as usize);
        }
        let path = self.dismiss.map_or(path.clone(), |id| format!("{path}/{id}"));
        let count = client.send("DELETE", &path, Value::Null)?["dismissed"].as_u64().unwrap_or(0);
        client.print_result(format!("Dismissed {}", counted(count, "rejected file")), json!({ "dismissed": count }))
    }
}

fn list(client: &ClientContext, path: &str, limit: usize) -> Result<()> {
    let (mut files, mut before) = (Vec::new(), u64::MAX);
    let last_page = loop {
        let page = client.get(&format!("{path}?limit={PAGE_FILES_MAX}&before={before}"))?;
        files.extend(page["files"].as_array().into_iter().flatten().take(limit - files.len()).cloned());
        match page["next"].as_u64() {
            Some(next) if files.len() < limit => before = next,
            _ => break page,
        }
    };
    if !client.is_json {
        files.iter_mut().for_each(|file| file["time"] = format_time(&file["rejectedAt"]).into());
    }
    client.print_list(&files, &["id", "time", "name", "movedTo", "error"], "There are no rejected files.")?;
    if let Some(total) = last_page["total"].as_u64().filter(|total| *total > files.len() as u64) {
        print_notice(format_args!("There are {}; --limit shows more.", counted(total, "rejected file")));
    }
    if let Some(dropped @ 1..) = last_page["dropped"].as_u64() {
        print_notice(format_args!(
            "The list is full, and has dropped {}; see the error folder.",
            counted(dropped, "older file")
        ));
    }
    Ok(())
}
