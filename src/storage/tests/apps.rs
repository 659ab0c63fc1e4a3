//! Deploys that HTTP can't make or can't see: those of a Rust application, and what is kept for a rollback.

use super::Rig;
use crate::model::names::{AppId, Name, Namespace, ProgramId, ProgramKind};
use crate::model::spec::{AppSpec, Arguments, FlowSpec, FlowletSpec, Partition};
use crate::storage::catalog::archives::Archive;
use crate::storage::catalog::deploy::{self, Deployment};
use crate::storage::catalog::{apps, programs};
use crate::storage::checkpoint::positions::Positions;
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// A current name, followed by its earlier names.
type Names<'a> = &'a [&'static str];

/// Deploys an application with one flow of one flowlet.
async fn deploy(rig: &Rig, flow: Names<'_>, flowlet: Names<'_>, archive: Option<&Archive>) -> AppId {
    let earlier = |names: Names<'_>| names[1..].iter().copied().map(Name::literal).collect();
    let own = FlowletSpec { tick_ms: Some(1000), renamed_from: earlier(flowlet), ..FlowletSpec::default() };
    let flowlets = [(Name::literal(flowlet[0]), own)].into();
    let flow_spec = FlowSpec { description: String::new(), flowlets, renamed_from: earlier(flow) };
    let spec = AppSpec {
        name: Name::literal("A"),
        version: None,
        description: String::new(),
        streams: Default::default(),
        datasets: Default::default(),
        sql: Vec::new(),
        flows: [(Name::literal(flow[0]), flow_spec)].into(),
        procedures: Default::default(),
        mapreduce: Default::default(),
        workflows: Default::default(),
        services: Default::default(),
    };
    let id = Namespace::default().app(spec.name.clone());
    let deployment = Deployment { id: &id, spec: &spec, archive, sql: None, options: Default::default() };
    rig.database.transact(|txn| deploy::deploy(txn, deployment, 0)).await.unwrap();
    id
}

fn id_of(rig: &Rig, flow: &ProgramId, flowlet: &'static str) -> FlowletId {
    apps::flowlet(&mut rig.database.read(), &flow.component(Name::literal(flowlet))).unwrap().id
}

#[tokio::test]
async fn a_renamed_flow_in_rust_keeps_running_with_its_arguments_and_positions() {
    let rig = Rig::new();
    let app = deploy(&rig, &["F"], &["a"], None).await;
    let [old, new] = ["F", "G"].map(|name| app.program(ProgramKind::Flow, Name::literal(name)));
    let arguments = Arguments::from([("given".to_owned(), "kept".to_owned())]);
    rig.database.transact(|txn| programs::begin_run(txn, &old, &arguments, None, 0)).await.unwrap();
    let id = id_of(&rig, &old, "a");

    deploy(&rig, &["G", "F"], &["b", "a"], None).await;
    let run_of = |flow| rig.database.read().load(&keys::run(flow)).unwrap();
    assert_eq!((run_of(&old), run_of(&new).unwrap().arguments), (None, arguments));
    assert_eq!(id_of(&rig, &new, "b"), id);
}

#[tokio::test]
async fn the_positions_of_a_removed_flowlet_go_with_its_last_version_or_with_the_application() {
    let (rig, input) = (Rig::new(), LogId(1));
    let archive = Archive { name: "app.js".to_owned(), bytes: Vec::new() };
    let deploy_with = async |name: &'static str| {
        let app = deploy(&rig, &["F"], &[name], Some(&archive)).await;
        let id = id_of(&rig, &app.program(ProgramKind::Flow, Name::literal("F")), name);
        let start = |txn: &mut Txn| Positions::load(txn, id)?.assign(txn, &[input], Partition::Fifo, 1);
        rig.database.transact(start).await.unwrap();
        (app, id)
    };
    let is_kept = |id| {
        let txn = &mut rig.database.read();
        Positions::load(txn, id).unwrap().has(txn, input).unwrap()
    };
    let ((app, first), (_, second)) = (deploy_with("a").await, deploy_with("b").await);
    for _ in 3..=10 {
        deploy_with("b").await;
    }
    assert!(is_kept(first));
    let (_, third) = deploy_with("c").await;
    assert_eq!([first, second, third].map(is_kept), [false, true, true]);
    rig.database.transact(|txn| deploy::delete_app(txn, &app)).await.unwrap();
    assert_eq!([second, third].map(is_kept), [false, false]);
}
