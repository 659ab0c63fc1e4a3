//! The Reactor API, and its table of routes.

mod apps;
mod dead_letters;
mod error;
mod ingest;
mod listing;
mod metrics;
mod params;
mod procedures;
mod programs;
mod streams;

use actix_web::http::Method;
use actix_web::{HttpRequest, HttpResponse, Route, Scope, web};

use self::error::{Reply, method_not_allowed};
use crate::model::error::{Error, quoted};

type State = web::Data<super::State>;

const PROGRAM: &str = "/apps/{app}/{kind:flows|procedures}/{program}";
const FLOWLET: &str = "/apps/{app}/{kind:flows}/{program}/flowlets/{flowlet}";
const PROCEDURE: &str = "/apps/{app}/{kind:procedures}/{program}";

pub fn routes(prefix: &str) -> Scope {
    use Method as M;
    let table: Vec<(String, Vec<(Method, Route)>)> = vec![
        ("/ping".into(), vec![(M::GET, web::to(HttpResponse::Ok))]),
        ("/streams".into(), vec![(M::GET, web::to(streams::list))]),
        (
            "/streams/{stream}".into(),
            vec![
                (M::POST, web::to(ingest::send)),
                (M::PUT, web::to(streams::create)),
                (M::GET, web::to(streams::get)),
                (M::DELETE, web::to(streams::delete)),
            ],
        ),
        ("/streams/{stream}/batch".into(), vec![(M::POST, web::to(ingest::batch))]),
        ("/streams/{stream}/events".into(), vec![(M::GET, web::to(streams::events))]),
        ("/streams/{stream}/info".into(), vec![(M::GET, web::to(streams::info))]),
        ("/streams/{stream}/config".into(), vec![(M::PUT, web::to(streams::configure))]),
        ("/streams/{stream}/truncate".into(), vec![(M::POST, web::to(streams::truncate))]),
        ("/streams/{stream}/consumer-id".into(), vec![(M::POST, web::to(streams::consumer_id))]),
        ("/streams/{stream}/dequeue".into(), vec![(M::POST, web::to(streams::dequeue))]),
        (
            format!("{PROCEDURE}/methods/{{method}}"),
            vec![(M::POST, web::to(procedures::post)), (M::GET, web::to(procedures::get))],
        ),
        (
            "/apps".into(),
            vec![
                (M::POST, web::to(apps::deploy)),
                (M::GET, web::to(apps::list)),
                (M::DELETE, web::to(apps::delete_all)),
            ],
        ),
        (
            "/apps/{app}".into(),
            vec![(M::PUT, web::to(apps::deploy)), (M::GET, web::to(apps::get)), (M::DELETE, web::to(apps::delete))],
        ),
        ("/{kind:flows|procedures}".into(), vec![(M::GET, web::to(apps::programs))]),
        ("/apps/{app}/{kind:flows|procedures}".into(), vec![(M::GET, web::to(apps::programs))]),
        (format!("{PROGRAM}/start"), vec![(M::POST, web::to(programs::start))]),
        (format!("{PROGRAM}/stop"), vec![(M::POST, web::to(programs::stop))]),
        (format!("{PROGRAM}/status"), vec![(M::GET, web::to(programs::status))]),
        (
            format!("{PROGRAM}/runtimeargs"),
            vec![(M::GET, web::to(programs::arguments)), (M::PUT, web::to(programs::save_arguments))],
        ),
        ("/apps/{app}/{kind:flows}/{program}/queues".into(), vec![(M::DELETE, web::to(programs::clear_queues))]),
        (
            format!("{PROCEDURE}/instances"),
            vec![(M::GET, web::to(programs::instances)), (M::PUT, web::to(programs::set_instances))],
        ),
        (
            format!("{FLOWLET}/instances"),
            vec![(M::GET, web::to(programs::instances)), (M::PUT, web::to(programs::set_instances))],
        ),
        (
            format!("{FLOWLET}/dead-letters"),
            vec![(M::GET, web::to(dead_letters::list)), (M::DELETE, web::to(dead_letters::delete))],
        ),
        (format!("{FLOWLET}/dead-letters/replay"), vec![(M::POST, web::to(dead_letters::replay))]),
        ("/metrics/{scope}/{path:.+}".into(), vec![(M::GET, web::to(metrics::aggregate))]),
    ];
    table.into_iter().fold(web::scope(prefix), |scope, (path, routes)| {
        let allowed = routes.iter().map(|(method, _)| method.as_str()).collect::<Vec<_>>().join(", ");
        let refuse = web::to(move |request: HttpRequest| std::future::ready(method_not_allowed(&request, &allowed)));
        let resource = web::resource(path).default_service(refuse);
        scope.service(
            routes.into_iter().fold(resource, |resource, (method, route)| resource.route(route.method(method))),
        )
    })
}

pub async fn no_such_route(request: HttpRequest) -> Reply {
    Err(Error::not_found(format!("there is no route {}", quoted(request.path()))).into())
}
