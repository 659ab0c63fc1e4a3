//! Walks the whole table of routes on a secure server, so that no route can be left open by accident.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use actix_web::http::Method;
use actix_web::test::TestRequest;
use actix_web::web;

use crate::control::Control;
use crate::http::route_table::routes;
use crate::http::server::dispatch;
use crate::http::server::state::SharedState;
use crate::model::access::{Grant, Role, UserName};
use crate::model::clock::Clock;
use crate::model::names::Namespace;
use crate::model::settings::Settings;
use crate::storage::engine::embedded::EmbeddedStore;

#[test]
fn every_route_is_closed_but_for_those_named_here() {
    actix::System::new().block_on(async {
        let (directory, settings) = (tempfile::tempdir().unwrap(), Arc::new(Settings::from_flags(&["--secure"])));
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let control = Arc::new(Control::start(settings.clone(), store, Clock::system(), Vec::new()).await.unwrap());
        let (state, routes) = (web::Data::new(SharedState::new(control.clone())), Rc::new(routes()));
        assert!(routes.examples().len() > 200);

        // The routes that do not answer `refusal` to a user with this grant, or to a stranger.
        let passed = async |grant: Option<Grant>, refusal: u16, is_tried: fn(&Method) -> bool| {
            let (user, mut passed) = (UserName::parse("tester").unwrap(), BTreeSet::new());
            control.accounts.put_user(&user, None, Some(grant.as_slice())).await.unwrap();
            let key = if grant.is_some() {
                control.accounts.add_key(&user, String::new(), None).await.unwrap().0.0
            } else {
                String::new()
            };
            for (method, label, path) in routes.examples().into_iter().filter(|(method, ..)| is_tried(method)) {
                let request = TestRequest::with_uri(&path).method(method.clone()).app_data(state.clone());
                let request = if grant.is_some() {
                    request.insert_header(("Authorization", format!("Bearer {key}")))
                } else {
                    request
                };
                let response = dispatch::serve(routes.clone(), state.clone(), request.to_srv_request()).await.unwrap();
                let is_log_in = response
                    .headers()
                    .get("www-authenticate")
                    .is_some_and(|scheme| scheme.as_bytes().starts_with(b"Basic"));
                if response.status() != refusal || is_log_in {
                    passed.insert(format!("{method} {}", label.replace("/v3/namespaces/{namespace}", "/v2")));
                }
            }
            passed
        };
        let open = [
            "GET /healthz",
            "GET /readyz",
            "GET /token",
            "GET /extendedtoken",
            "POST /v2.0/tokens",
            "GET /console",
            "GET /console/{file}",
        ];
        let set = |lists: &[&[&str]]| lists.concat().into_iter().map(str::to_owned).collect::<BTreeSet<_>>();
        assert_eq!(passed(None, 401, |_| true).await, set(&[&open]));

        let outsider = Grant { role: Role::Admin, namespace: Some(Namespace::parse("elsewhere").unwrap()) };
        assert_eq!(
            passed(Some(outsider), 403, |_| true).await,
            set(&[
                &open,
                &[
                    "DELETE /token",
                    "GET /openapi.json",
                    "GET /v3/namespaces",
                    "GET /v3/metadata/search",
                    "GET /v1",
                    "GET /v1/",
                    "GET /v1/version",
                    "GET /v1/instances"
                ]
            ])
        );

        let calls = [
            "POST /v2/data/queries",
            "DELETE /v2/data/queries/{handle}",
            "POST /v2/data/queries/{handle}/next",
            "POST /v2/data/queries/{handle}/cancel",
            "POST /v2/apps/{app}/procedures/{program}/methods/{method}",
            "PATCH /v2/apps/{app}/services/{program}/methods",
            "PATCH /v2/apps/{app}/services/{program}/methods/{path}",
        ];
        let reader = Grant { role: Role::Reader, namespace: None };
        assert_eq!(
            passed(Some(reader), 403, |method| method != Method::GET).await,
            set(&[&calls, &["POST /v2/metrics", "POST /v2.0/tokens", "DELETE /token"]])
        );
    });
}
