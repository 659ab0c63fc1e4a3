//! The totals of metrics since the server started.

use actix_web::HttpRequest;
use actix_web::http::StatusCode;
use serde_json::json;

use super::State;
use super::error::{ApiError, Reply, json};
use super::params::{self, Query};
use crate::model::error::{Error, quoted};
use crate::model::meters::{Place, Scope};

pub async fn aggregate(state: State, request: HttpRequest) -> Reply {
    let scope = match params::segment(&request, "scope") {
        "reactor" => Scope::System,
        "user" => Scope::User,
        other => {
            return Err(Error::not_found(format!("the scope must be reactor or user, not {}", quoted(other))).into());
        }
    };
    if Query::any(&request)?.0 != [("aggregate".to_owned(), "true".to_owned())] {
        return Err(ApiError::new(
            StatusCode::NOT_IMPLEMENTED,
            "metrics are kept as totals only; ask with ?aggregate=true",
        ));
    }
    let mut segments = params::segment(&request, "path").split('/');
    let metric = match segments.next_back().unwrap_or_default() {
        "process.events" if scope == Scope::System => "process.events.processed",
        metric => metric,
    };
    let place = Place::new(&params::namespace(&request), segments.collect::<Vec<_>>());
    json(json!({ "data": state.fabric.services.meters.total(scope, &place, metric) }))
}
