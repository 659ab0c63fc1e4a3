//! A made-up web shop that gives the demo's console something to show: visits and calls for the WebAnalytics example,
//! orders that a connector stores, and services that send heartbeats. What it sends expires, so it can run for ever.

use std::time::Duration;

use serde_json::{Value, json};

use crate::actors::off_thread;
use crate::cli::client::api::Api;
use crate::cli::client::{deploy, programs};
use crate::cli::output::{print_notice, value_text};
use crate::model::error::{Kind, Result};
use crate::storage::catalog::archives::Archive;

const SOURCE: &str = include_str!("../../../examples/web-analytics.js");
const STEP_INTERVAL: Duration = Duration::from_millis(250);
const STEPS_PER_HEARTBEAT: u64 = 20;
const TTL_SECONDS: u64 = 3600;
const PAGES: [&str; 8] = ["/", "/teas", "/teas/sencha", "/teas/assam", "/pots", "/cart", "/checkout", "/about"];
const ITEMS: [(&str, u64); 4] = [("sencha", 12), ("assam", 9), ("oolong", 15), ("teapot", 40)];
const SERVICES: [(&str, &str); 3] = [("web-1", "web"), ("web-2", "web"), ("payments", "backend")];

pub struct Showcase {
    api: Api,
    topic: String,
    /// The next heartbeat token of each service.
    tokens: [Value; SERVICES.len()],
    steps: u64,
}

/// A number below `bound`.
fn random(bound: usize) -> usize {
    uuid::Uuid::new_v4().as_fields().0 as usize % bound
}

/// Returns the id of the object with this name. It is created unless an earlier demo left it in the data directory.
fn find_or_create(api: &Api, kind: &str, name: &str, body: Value) -> Result<String> {
    let path = format!("/v0/{kind}");
    let known = api.get_list(&path)?.into_iter().find(|object| object["name"] == name);
    Ok(value_text(&known.map_or_else(|| api.send("POST", &path, body), Ok)?["id"]))
}

impl Showcase {
    /// Sends traffic until the future is dropped.
    pub async fn run(url: &str) -> Result<()> {
        let api = Api::at(url);
        let mut showcase = match off_thread(move || Self::set_up(api)).await {
            Ok(showcase) => showcase,
            Err(error) => {
                print_notice(format_args!("There will be no traffic: {error}"));
                return Ok(());
            }
        };
        loop {
            // Errors are ignored, since the user is free to stop or delete what the traffic goes to.
            showcase = off_thread(move || {
                showcase.steps += 1;
                drop([
                    showcase.send_visits(),
                    showcase.call_report(),
                    showcase.send_orders(),
                    showcase.send_heartbeats(),
                ]);
                Ok(showcase)
            })
            .await?;
            tokio::time::sleep(STEP_INTERVAL).await;
        }
    }

    fn set_up(api: Api) -> Result<Self> {
        let app =
            deploy::upload(&api, &Archive { name: "web-analytics.js".to_owned(), bytes: SOURCE.into() }, true, "")?;
        programs::start_all(&api, &app)?;
        let topic =
            find_or_create(&api, "topics", "demoOrders", json!({ "name": "demoOrders", "numberOfPartitions": 4 }))?;
        for stream in ["access", &topic] {
            api.send("PUT", &format!("/v2/streams/{stream}/config"), json!({ "ttl": TTL_SECONDS }))?;
        }
        let schema = json!({ "customer": "string", "item": "string", "price": "long" }).to_string();
        let dataset = json!({ "typeName": "objectStore", "properties": { "schema": schema } });
        match api.send("PUT", "/v2/data/datasets/demoLastOrders", dataset) {
            Err(error) if error.kind != Kind::Conflict => return Err(error),
            _ => api.send("POST", "/v2/datasets/demoLastOrders/metadata/tags", json!(["demo", "orders"]))?,
        };
        let sink = json!({
            "connector.name": "lastOrders",
            "connector.class": "dataset-sink",
            "topics": [topic],
            "dataset.name": "demoLastOrders",
            "dataset.key.column": "customer",
        });
        let sink = find_or_create(&api, "connectors", "lastOrders", sink)?;
        let pipeline = json!({ "name": "Orders", "flows": [{ "from": topic, "to": [sink] }] });
        api.send(
            "PUT",
            &format!("/v0/pipelines/{}/start", find_or_create(&api, "pipelines", "Orders", pipeline)?),
            Value::Null,
        )?;
        api.request("PUT", "/configuration/shop/currency", &[], r#"{"value": "EUR"}"#)?;
        // This line can't be parsed, so the console has a dead letter to show.
        api.request("POST", "/v2/streams/access", &[("X-Event-Key", "shop")], "-- log rotated --")?;
        Ok(Self { api, topic, tokens: Default::default(), steps: 0 })
    }

    /// Sends access-log lines, at a rate that rises and falls within a minute. The IP addresses are those reserved for
    /// documentation.
    fn send_visits(&self) -> Result<()> {
        let swing = (self.steps as f64 / 40.0).sin() + (self.steps as f64 / 9.0).sin() / 3.0;
        let time = chrono::Utc::now().format("%d/%b/%Y:%T +0000").to_string();
        let line = |_| {
            let (address, page) = (1 + random(250), PAGES[random(PAGES.len()).min(random(PAGES.len()))]);
            format!(
                "192.0.2.{address} - - [{time}] \"GET {page} HTTP/1.1\" 200 {} \"-\" \"Browser\"\n",
                2000 + random(9000)
            )
        };
        let lines: String = (0..(14.0 + 8.0 * swing) as usize + random(4)).map(line).collect();
        let response = self.api.request("POST", "/v2/streams/access/batch", &[("X-Event-Key", "shop")], lines)?;
        self.api.parse::<Value>(response).map(drop)
    }

    fn call_report(&self) -> Result<()> {
        let path = format!("/v2/apps/WebAnalytics/procedures/Report/methods/{}", ["topPages", "visits"][random(2)]);
        (0..=random(3)).try_for_each(|_| self.api.send("POST", &path, json!({ "site": "shop" })).map(drop))
    }

    fn send_orders(&self) -> Result<()> {
        let order = |_| {
            let (item, price) = ITEMS[random(ITEMS.len())];
            json!({ "customer": format!("c{:03}", random(200)), "item": item, "price": price })
        };
        self.api
            .send("POST", &format!("/v0/topics/{}/events", self.topic), (0..=random(3)).map(order).collect())
            .map(drop)
    }

    fn send_heartbeats(&mut self) -> Result<()> {
        for ((id, tag), token) in
            SERVICES.iter().zip(&mut self.tokens).filter(|_| self.steps % STEPS_PER_HEARTBEAT == 1)
        {
            let join =
                || self.api.send("POST", "/services", json!({ "id": id, "heartbeat_timeout": 15, "tags": [tag] }));
            let renewed = self.api.send("POST", &format!("/services/{id}/heartbeat"), json!({ "token": token }));
            *token = renewed.or_else(|_| join())?["token"].take();
        }
        Ok(())
    }
}
