//! The Reactor API, and its table of routes.

mod apps;
mod batch_programs;
mod calls;
mod changes;
mod columns;
mod consumers;
mod datasets;
pub mod dead_letters;
mod deploys;
pub mod encoding;
pub mod errors;
pub mod ingest;
mod logs;
mod materialized_views;
pub mod metrics;
mod monitor;
pub mod namespaces;
mod programs;
mod queries;
mod replay;
mod streams;
mod tables;
mod views;
mod workflows;

use actix_web::HttpResponse;

use crate::control::authorization::Need;
use crate::http::server::routes::Routes;
use crate::model::access::Role;

const KINDS: &str = "{kind:flows|procedures|mapreduce|workflows|services}";
const FLOW: &str = "/apps/{app}/{kind:flows}/{program}";
const PROCEDURE: &str = "/apps/{app}/{kind:procedures}/{program}";
const MAPREDUCE: &str = "/apps/{app}/{kind:mapreduce}/{program}";
const WORKFLOW: &str = "/apps/{app}/{kind:workflows}/{program}";
const SERVICE: &str = "/apps/{app}/{kind:services}/{program}";

pub fn add_routes(routes: &mut Routes) {
    // The busiest paths come first.
    routes
        .at("/streams/{stream}")
        .post(ingest::send)
        .about(ingest::SEND)
        .unaudited()
        .put(streams::create)
        .about(streams::CREATE)
        .get(streams::get)
        .about(streams::GET)
        .delete(streams::delete)
        .about(streams::DELETE);
    routes
        .at(format!("{PROCEDURE}/methods/{{method}}"))
        .post(calls::post)
        .about(calls::POST)
        .callable_by_reader()
        .cancellable()
        .get(calls::get)
        .about(calls::GET)
        .callable_by_reader()
        .cancellable();
    routes.at("/streams/{stream}/batch").post(ingest::batch).about(ingest::BATCH).unaudited();
    routes
        .at(format!("{SERVICE}/methods/{{path:*}}"))
        .any(calls::service)
        .about(calls::SERVICE)
        .callable_by_reader()
        .cancellable();
    routes
        .at(format!("{SERVICE}/methods"))
        .any(calls::service)
        .about(calls::SERVICE)
        .callable_by_reader()
        .cancellable();
    routes.at("/ping").get(HttpResponse::Ok).about(|it| it.is("Server", "ping", "Check that the server answers"));
    add_data(routes);
    add_materialized_views(routes);
    add_programs(routes);

    routes.at("/metrics").post(metrics::batch).about(metrics::BATCH).unaudited().needs(Need::InNamespace(Role::Reader));
    routes.at("/metrics/{path:*}").get(metrics::single).about(metrics::SINGLE);
    routes.at("/health").get(monitor::health).about(monitor::HEALTH);
    routes.at("/system/services").get(monitor::list).about(monitor::LIST).needs(Need::Everywhere(Role::Reader));
    routes
        .at("/system/services/status")
        .get(monitor::statuses)
        .about(monitor::STATUSES)
        .needs(Need::Everywhere(Role::Reader));
    routes
        .at("/system/services/{service}/status")
        .get(monitor::status)
        .about(monitor::STATUS)
        .needs(Need::Everywhere(Role::Reader));
    routes
        .at("/system/services/{service}/instances")
        .get(monitor::instances)
        .about(monitor::INSTANCES)
        .needs(Need::Everywhere(Role::Reader))
        .put(monitor::set_instances)
        .about(monitor::SET_INSTANCES)
        .needs(Need::Everywhere(Role::Admin));
}

fn add_data(routes: &mut Routes) {
    routes.at("/streams").get(streams::list).about(streams::LIST);
    routes.at("/streams/{stream}/dequeue").post(streams::dequeue).about(streams::DEQUEUE).unaudited();
    routes.at("/streams/{stream}/events").get(streams::events).about(streams::EVENTS);
    routes.at("/streams/{stream}/info").get(streams::info).about(streams::INFO);
    routes.at("/streams/{stream}/config").put(streams::configure).about(streams::CONFIGURE);
    routes.at("/streams/{stream}/truncate").post(streams::truncate).about(streams::TRUNCATE);
    routes.at("/streams/{stream}/consumer-id").post(streams::consumer_id).about(streams::CONSUMER_ID);
    routes.at("/streams/{stream}/{kind:flows}").get(apps::flows_of_stream).about(apps::FLOWS_OF);

    routes
        .at("/streams/{stream}/consumers/{consumer}/read")
        .post(consumers::read)
        .about(consumers::READ)
        .unaudited()
        .cancellable();
    routes
        .at("/streams/{stream}/consumers/{consumer}/ack")
        .post(consumers::acknowledge)
        .about(consumers::ACKNOWLEDGE)
        .unaudited();
    routes.at("/streams/{stream}/consumers/{consumer}/seek").post(consumers::seek).about(consumers::SEEK);
    routes
        .at("/streams/{stream}/consumers/{consumer}")
        .get(consumers::get)
        .about(consumers::GET)
        .delete(consumers::delete)
        .about(consumers::DELETE);
    routes.at("/streams/{stream}/consumers").get(consumers::list).about(consumers::LIST);
    routes.at("/streams/{stream}/tail").get(consumers::tail).about(consumers::TAIL);

    routes.at("/streams/{stream}/views").get(views::list).about(views::LIST);
    routes
        .at("/streams/{stream}/views/{view}")
        .get(views::get)
        .about(views::GET)
        .put(views::put)
        .about(views::PUT)
        .delete(views::delete)
        .about(views::DELETE);

    routes
        .at("/data/queries")
        .post(queries::submit)
        .about(queries::SUBMIT)
        .callable_by_reader()
        .get(queries::listing::queries)
        .about(queries::listing::QUERIES);
    routes.at("/data/tables").get(queries::listing::tables).about(queries::listing::TABLES);
    routes
        .at("/data/queries/{handle}")
        .get(queries::status)
        .about(queries::STATUS)
        .delete(queries::close)
        .about(queries::CLOSE)
        .callable_by_reader();
    routes.at("/data/queries/{handle}/status").get(queries::status).about(queries::STATUS);
    routes.at("/data/queries/{handle}/schema").get(queries::schema).about(queries::SCHEMA);
    routes.at("/data/queries/{handle}/next").post(queries::next).about(queries::NEXT).callable_by_reader();
    routes.at("/data/queries/{handle}/cancel").post(queries::cancel).about(queries::CANCEL).callable_by_reader();
    routes.at("/data/queries/{handle}/download").get(queries::download).about(queries::DOWNLOAD);

    routes
        .at("/tables/{dataset}/rows/{row}")
        .get(tables::read)
        .about(tables::READ)
        .put(tables::write)
        .about(tables::WRITE)
        .unaudited()
        .delete(tables::delete)
        .about(tables::DELETE)
        .unaudited()
        .takes_bytes();
    routes
        .at("/tables/{dataset}/rows/{row}/increment")
        .post(tables::increment)
        .about(tables::INCREMENT)
        .unaudited()
        .takes_bytes();
    routes.at("/tables/{dataset}/rows").get(tables::scan).about(tables::SCAN).takes_bytes();
    routes.at("/tables/{dataset}").put(tables::create).about(tables::CREATE);

    routes.at("/data/datasets").get(datasets::list).about(datasets::LIST);
    routes
        .at("/data/datasets/{dataset}")
        .get(datasets::get)
        .about(datasets::GET)
        .put(datasets::create)
        .about(datasets::CREATE)
        .delete(datasets::delete)
        .about(datasets::DELETE);
    routes.at("/data/datasets/{dataset}/changes").get(changes::tail).about(changes::TAIL);
    routes.at("/data/datasets/{dataset}/admin/truncate").post(datasets::truncate).about(datasets::TRUNCATE);
    routes
        .at("/data/unrecoverable/datasets")
        .delete(datasets::delete_all)
        .about(datasets::DELETE_ALL)
        .needs(Need::InNamespace(Role::Admin));
    routes.at("/datasets").get(datasets::summaries).about(datasets::SUMMARIES);
    routes.at("/datasets/{dataset}").get(datasets::summary).about(datasets::SUMMARY);
    routes.at("/datasets/{dataset}/truncate").post(datasets::truncate).about(datasets::TRUNCATE);
    routes.at("/datasets/{dataset}/{kind:flows}").get(apps::flows_of_dataset).about(apps::FLOWS_OF);
}

fn add_materialized_views(routes: &mut Routes) {
    use materialized_views as views;
    routes.at("/data/views").get(views::list).about(views::LIST);
    routes.at("/data/views/{view}").get(views::get).about(views::GET);
    routes.at("/data/views/{view}/start").post(views::start).about(views::START);
    routes.at("/data/views/{view}/stop").post(views::stop).about(views::STOP);
    routes.at("/data/views/{view}/logs").get(views::logs).about(views::LOGS);
    routes
        .at("/data/views/{view}/dead-letters")
        .get(views::list_dead_letters)
        .about(views::DEAD_LETTERS)
        .delete(views::delete_dead_letters)
        .about(views::DELETE_DEAD_LETTERS);
}

fn add_programs(routes: &mut Routes) {
    routes
        .at("/apps")
        .post(deploys::deploy)
        .about(deploys::DEPLOY)
        .get(apps::list)
        .about(apps::LIST)
        .delete(apps::delete_all)
        .about(apps::DELETE_ALL)
        .needs(Need::InNamespace(Role::Admin));
    routes
        .at("/apps/{app}")
        .put(deploys::deploy)
        .about(deploys::DEPLOY)
        .get(apps::get)
        .about(apps::GET)
        .delete(apps::delete)
        .about(apps::DELETE);
    routes
        .at("/apps/{app}/promote")
        .post(apps::promote)
        .about(apps::PROMOTE)
        .needs(Need::InNamespace(Role::Admin))
        .forwards_api_key();
    routes.at("/apps/{app}/versions").get(deploys::versions).about(deploys::VERSIONS);
    routes.at("/apps/{app}/rollback").post(deploys::roll_back).about(deploys::ROLL_BACK);
    routes.at("/apps/{app}/streams").get(apps::streams).about(apps::STREAMS);
    routes.at("/apps/{app}/datasets").get(datasets::summaries).about(datasets::SUMMARIES);
    routes.at(format!("/{KINDS}")).get(apps::programs).about(apps::PROGRAMS);
    routes.at(format!("/apps/{{app}}/{KINDS}")).get(apps::programs).about(apps::PROGRAMS);
    routes.at(SERVICE).get(apps::service).about(apps::SERVICE);
    routes.at(FLOW).get(apps::flow).about(apps::FLOW);
    routes.at(PROCEDURE).get(apps::procedure).about(apps::PROCEDURE);
    routes.at(MAPREDUCE).get(batch_programs::job).about(batch_programs::JOB);
    routes.at(WORKFLOW).get(batch_programs::workflow).about(batch_programs::WORKFLOW);

    let program = format!("/apps/{{app}}/{KINDS}/{{program}}");
    let (flowlet, runnable) = (format!("{FLOW}/flowlets/{{flowlet}}"), format!("{SERVICE}/runnables/{{runnable}}"));
    routes.at(format!("{program}/start")).post(programs::start).about(programs::START);
    routes.at(format!("{program}/stop")).post(programs::stop).about(programs::STOP).never_shed();
    routes.at(format!("{program}/status")).get(programs::status).about(programs::STATUS);
    routes
        .at(format!("{program}/runtimeargs"))
        .get(programs::arguments)
        .about(programs::ARGUMENTS)
        .put(programs::save_arguments)
        .about(programs::SAVE_ARGUMENTS);
    for part in [&program, &runnable] {
        routes.at(format!("{part}/history")).get(programs::history).about(programs::HISTORY);
        routes.at(format!("{part}/live-info")).get(programs::live_info).about(programs::LIVE_INFO);
        routes.at(format!("{part}/logs")).get(logs::download).about(logs::DOWNLOAD);
        routes.at(format!("{part}/logs/{{direction:next|prev}}")).get(logs::page).about(logs::PAGE);
    }
    for component in [&flowlet, &runnable, PROCEDURE] {
        routes
            .at(format!("{component}/instances"))
            .get(programs::instances)
            .about(programs::INSTANCES)
            .put(programs::set_instances)
            .about(programs::SET_INSTANCES);
    }

    routes.at(format!("{FLOW}/queues")).delete(programs::clear_queues).about(programs::CLEAR_QUEUES);
    routes.at(format!("{FLOW}/seek")).post(replay::seek).about(replay::SEEK);
    routes
        .at(format!("{flowlet}/timers"))
        .get(replay::timers)
        .about(replay::TIMERS)
        .delete(replay::clear_timers)
        .about(replay::CLEAR_TIMERS);
    routes
        .at(format!("{flowlet}/windows"))
        .get(replay::windows)
        .about(replay::WINDOWS)
        .delete(replay::clear_windows)
        .about(replay::CLEAR_WINDOWS);
    routes
        .at(format!("{flowlet}/dead-letters"))
        .get(dead_letters::list)
        .about(dead_letters::LIST)
        .delete(dead_letters::delete)
        .about(dead_letters::DELETE);
    routes.at(format!("{flowlet}/dead-letters/replay")).post(dead_letters::replay).about(dead_letters::REPLAY);

    routes.at(format!("{WORKFLOW}/current")).get(workflows::current).about(workflows::CURRENT);
    routes.at(format!("{WORKFLOW}/schedules")).get(workflows::schedules).about(workflows::SCHEDULES);
    routes.at(format!("{WORKFLOW}/nextruntime")).get(workflows::next_run_times).about(workflows::NEXT_RUN_TIMES);
    routes
        .at(format!("{WORKFLOW}/schedules/{{schedule}}/status"))
        .get(workflows::schedule_status)
        .about(workflows::SCHEDULE_STATUS);
    routes
        .at(format!("{WORKFLOW}/schedules/{{schedule}}/{{change:suspend|resume}}"))
        .post(workflows::change_schedule)
        .about(workflows::CHANGE_SCHEDULE);
}
