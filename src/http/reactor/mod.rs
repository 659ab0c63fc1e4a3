//! The Reactor API, and its table of routes.

mod apps;
mod calls;
mod consumers;
mod datasets;
mod dead_letters;
mod encoding;
pub mod ingest;
mod logs;
mod metrics;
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

use super::gate::Need;
use super::routes::Routes;
use crate::model::access::Role;

const KINDS: &str = "{kind:flows|procedures|mapreduce|workflows|services}";
const FLOW: &str = "/apps/{app}/{kind:flows}/{program}";
const PROCEDURE: &str = "/apps/{app}/{kind:procedures}/{program}";
const WORKFLOW: &str = "/apps/{app}/{kind:workflows}/{program}";
const SERVICE: &str = "/apps/{app}/{kind:services}/{program}";

pub fn add_routes(routes: &mut Routes) {
    // The busiest paths come first.
    routes
        .at("/streams/{stream}")
        .post(ingest::send)
        .data()
        .put(streams::create)
        .get(streams::get)
        .delete(streams::delete);
    routes.at(format!("{PROCEDURE}/methods/{{method}}")).post(calls::post).call().get(calls::get).call();
    routes.at("/streams/{stream}/batch").post(ingest::batch).data();
    routes.at(format!("{SERVICE}/methods/{{path:*}}")).any(calls::service).call();
    routes.at(format!("{SERVICE}/methods")).any(calls::service).call();
    routes.at("/ping").get(HttpResponse::Ok);
    add_data(routes);
    add_programs(routes);

    routes.at("/metrics").post(metrics::batch).data().needs(Need::InNamespace(Role::Reader));
    routes.at("/metrics/{path:*}").get(metrics::single);
    routes.at("/system/services").get(monitor::list).needs(Need::Everywhere(Role::Reader));
    routes.at("/system/services/status").get(monitor::statuses).needs(Need::Everywhere(Role::Reader));
    routes.at("/system/services/{service}/status").get(monitor::status).needs(Need::Everywhere(Role::Reader));
    routes
        .at("/system/services/{service}/instances")
        .get(monitor::instances)
        .needs(Need::Everywhere(Role::Reader))
        .put(monitor::set_instances)
        .needs(Need::Everywhere(Role::Admin));
}

fn add_data(routes: &mut Routes) {
    routes.at("/streams").get(streams::list);
    routes.at("/streams/{stream}/dequeue").post(streams::dequeue).data();
    routes.at("/streams/{stream}/events").get(streams::events);
    routes.at("/streams/{stream}/info").get(streams::info);
    routes.at("/streams/{stream}/config").put(streams::configure);
    routes.at("/streams/{stream}/truncate").post(streams::truncate);
    routes.at("/streams/{stream}/consumer-id").post(streams::consumer_id);
    routes.at("/streams/{stream}/{kind:flows}").get(apps::flows_of_stream);

    routes.at("/streams/{stream}/consumers/{consumer}/read").post(consumers::read).data();
    routes.at("/streams/{stream}/consumers/{consumer}/ack").post(consumers::acknowledge).data();
    routes.at("/streams/{stream}/consumers/{consumer}/seek").post(consumers::seek);
    routes.at("/streams/{stream}/consumers/{consumer}").get(consumers::get).delete(consumers::delete);
    routes.at("/streams/{stream}/consumers").get(consumers::list);
    routes.at("/streams/{stream}/tail").get(consumers::tail);

    routes.at("/streams/{stream}/views").get(views::list);
    routes.at("/streams/{stream}/views/{view}").get(views::get).put(views::put).delete(views::delete);

    routes.at("/data/queries").post(queries::submit).call();
    routes.at("/data/queries/{handle}").get(queries::status).delete(queries::close).call();
    routes.at("/data/queries/{handle}/status").get(queries::status);
    routes.at("/data/queries/{handle}/schema").get(queries::schema);
    routes.at("/data/queries/{handle}/next").post(queries::next).call();
    routes.at("/data/queries/{handle}/cancel").post(queries::cancel).call();
    routes.at("/data/queries/{handle}/download").get(queries::download);

    routes.at("/tables/{dataset}/rows/{row}").get(tables::read).put(tables::write).data().delete(tables::delete).data();
    routes.at("/tables/{dataset}/rows/{row}/increment").post(tables::increment).data();
    routes.at("/tables/{dataset}/rows").get(tables::scan);
    routes.at("/tables/{dataset}").put(tables::create);

    routes.at("/data/datasets").get(datasets::list);
    routes.at("/data/datasets/{dataset}").get(datasets::get).put(datasets::create).delete(datasets::delete);
    routes.at("/data/datasets/{dataset}/admin/truncate").post(datasets::truncate);
    routes.at("/data/unrecoverable/datasets").delete(datasets::delete_all).needs(Need::InNamespace(Role::Admin));
    routes.at("/datasets").get(datasets::summaries);
    routes.at("/datasets/{dataset}/truncate").post(datasets::truncate);
    routes.at("/datasets/{dataset}/{kind:flows}").get(apps::flows_of_dataset);
}

fn add_programs(routes: &mut Routes) {
    routes
        .at("/apps")
        .post(apps::deploy)
        .get(apps::list)
        .delete(apps::delete_all)
        .needs(Need::InNamespace(Role::Admin));
    routes.at("/apps/{app}").put(apps::deploy).get(apps::get).delete(apps::delete);
    routes.at("/apps/{app}/promote").post(apps::promote).needs(Need::InNamespace(Role::Admin)).forwards_api_key();
    routes.at("/apps/{app}/versions").get(apps::versions);
    routes.at("/apps/{app}/rollback").post(apps::roll_back);
    routes.at("/apps/{app}/streams").get(apps::streams);
    routes.at("/apps/{app}/datasets").get(datasets::summaries);
    routes.at(format!("/{KINDS}")).get(apps::programs);
    routes.at(format!("/apps/{{app}}/{KINDS}")).get(apps::programs);
    routes.at(SERVICE).get(apps::service);
    routes.at(FLOW).get(apps::flow);
    routes.at(PROCEDURE).get(apps::procedure);

    let program = format!("/apps/{{app}}/{KINDS}/{{program}}");
    let (flowlet, runnable) = (format!("{FLOW}/flowlets/{{flowlet}}"), format!("{SERVICE}/runnables/{{runnable}}"));
    routes.at(format!("{program}/start")).post(programs::start);
    routes.at(format!("{program}/stop")).post(programs::stop);
    routes.at(format!("{program}/status")).get(programs::status);
    routes.at(format!("{program}/runtimeargs")).get(programs::arguments).put(programs::save_arguments);
    for part in [&program, &runnable] {
        routes.at(format!("{part}/history")).get(programs::history);
        routes.at(format!("{part}/live-info")).get(programs::live_info);
        routes.at(format!("{part}/logs")).get(logs::download);
        routes.at(format!("{part}/logs/{{direction:next|prev}}")).get(logs::page);
    }
    for component in [&flowlet, &runnable, PROCEDURE] {
        routes.at(format!("{component}/instances")).get(programs::instances).put(programs::set_instances);
    }

    routes.at(format!("{FLOW}/queues")).delete(programs::clear_queues);
    routes.at(format!("{FLOW}/seek")).post(replay::seek);
    routes.at(format!("{flowlet}/timers")).get(replay::timers).delete(replay::clear_timers);
    routes.at(format!("{flowlet}/windows")).get(replay::windows).delete(replay::clear_windows);
    routes.at(format!("{flowlet}/dead-letters")).get(dead_letters::list).delete(dead_letters::delete);
    routes.at(format!("{flowlet}/dead-letters/replay")).post(dead_letters::replay);

    routes.at(format!("{WORKFLOW}/current")).get(workflows::current);
    routes.at(format!("{WORKFLOW}/schedules")).get(workflows::schedules);
    routes.at(format!("{WORKFLOW}/nextruntime")).get(workflows::next_run_times);
    routes.at(format!("{WORKFLOW}/schedules/{{schedule}}/status")).get(workflows::schedule_status);
    routes.at(format!("{WORKFLOW}/schedules/{{schedule}}/{{change:suspend|resume}}")).post(workflows::change_schedule);
}
