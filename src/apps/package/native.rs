//! Applications written in Rust: splits a declaration into its checked specification and its code.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use indexmap::IndexMap;

use super::code::{AppCode, BuiltFlowlet, StepAction};
use crate::apps::api::builder::Factory;
use crate::apps::api::builder::application::Application;
use crate::apps::api::builder::batch::{MapReduceDef, SharedAction, Workflow};
use crate::apps::api::builder::flow::{Flow, FlowletFactory};
use crate::apps::api::builder::serving::Service;
use crate::apps::api::handlers::Procedure;
use crate::apps::api::jobs::MapReduce;
use crate::apps::api::services::Runnable;
use crate::apps::context::Context;
use crate::apps::failure::{self, Failure};
use crate::model::dataset::DatasetSpec;
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::spec::{
    AppSpec, FlowSpec, FlowletSpec, InputSource, JobInput, MapReduceSpec, ServiceSpec, Step, WorkflowSpec,
};

/// A checked application whose code is in this binary.
pub struct NativeApp {
    pub spec: AppSpec,
    pub code: Arc<dyn AppCode>,
}

impl NativeApp {
    pub fn build(app: Application) -> Result<Self> {
        let name = Name::parse("application", &app.name)?;
        Self::assemble(app, name.clone()).map_err(|error| error.at(format!("application {name}")))
    }

    fn assemble(app: Application, name: Name) -> Result<Self> {
        let mut code = NativeCode::default();
        let mut datasets = IndexMap::new();
        for (name, kind, properties) in app.datasets {
            let spec = DatasetSpec::declared(kind, properties).map_err(|error| error.at(format!("dataset {name}")))?;
            insert_new(&mut datasets, "dataset", Name::parse_dotted("dataset", &name)?, spec)?;
        }
        let spec = AppSpec {
            name,
            version: app.version,
            description: app.description,
            streams: names("stream", &app.streams)?,
            datasets,
            sql: app.sql,
            flows: by_name("flow", app.flows, |flow| &flow.name, |name, flow| code.add_flow(name, flow))?,
            procedures: by_name(
                "procedure",
                app.procedures,
                |procedure| &procedure.name,
                |name, procedure| {
                    code.procedures.insert(name.clone(), procedure.factory);
                    Ok(procedure.spec)
                },
            )?,
            mapreduce: by_name("mapreduce", app.jobs, |job| &job.name, |name, job| code.add_job(name, job))?,
            workflows: by_name(
                "workflow",
                app.workflows,
                |workflow| &workflow.name,
                |name, workflow| code.add_workflow(name, workflow),
            )?,
            services: by_name(
                "service",
                app.services,
                |service| &service.name,
                |name, service| code.add_service(name, service),
            )?,
        };
        spec.check()?;
        Ok(Self { spec, code: Arc::new(code) })
    }
}

fn names<C: FromIterator<Name>>(what: &str, texts: &[String]) -> Result<C> {
    texts.iter().map(|text| Name::parse(what, text)).collect()
}

fn insert_new<T>(map: &mut IndexMap<Name, T>, what: &str, name: Name, value: T) -> Result<()> {
    match map.insert(name.clone(), value) {
        Some(_) => Err(Error::invalid(format!("{what} {name} is declared twice"))),
        None => Ok(()),
    }
}

fn by_name<D, S>(
    what: &str,
    definitions: Vec<D>,
    name_of: fn(&D) -> &String,
    mut specify: impl FnMut(&Name, D) -> Result<S>,
) -> Result<IndexMap<Name, S>> {
    let mut specs = IndexMap::new();
    for definition in definitions {
        let name = Name::parse(what, name_of(&definition))?;
        let spec = specify(&name, definition).map_err(|error| error.at(format!("{what} {name}")))?;
        insert_new(&mut specs, what, name, spec)?;
    }
    Ok(specs)
}

#[derive(Default)]
struct NativeCode {
    flowlets: HashMap<(Name, Name), FlowletFactory>,
    procedures: HashMap<Name, Factory<dyn Procedure>>,
    runnables: HashMap<(Name, Name), Factory<dyn Runnable>>,
    jobs: HashMap<Name, Factory<dyn MapReduce>>,
    actions: HashMap<(Name, usize), SharedAction>,
}

/// Each method keeps a program's code, and returns the program's specification.
impl NativeCode {
    fn add_flow(&mut self, program: &Name, flow: Flow) -> Result<FlowSpec> {
        let flowlets = by_name(
            "flowlet",
            flow.flowlets,
            |flowlet| &flowlet.name,
            |name, flowlet| {
                self.flowlets.insert((program.clone(), name.clone()), flowlet.factory);
                let from = flowlet.from.iter().map(|source| InputSource::parse(source)).collect::<Result<_>>()?;
                Ok(FlowletSpec { from, renamed_from: names("flowlet", &flowlet.renamed_from)?, ..flowlet.spec })
            },
        )?;
        Ok(FlowSpec { description: flow.description, flowlets, renamed_from: names("flow", &flow.renamed_from)? })
    }

    fn add_service(&mut self, program: &Name, service: Service) -> Result<ServiceSpec> {
        let runnables = by_name(
            "runnable",
            service.runnables,
            |runnable| &runnable.name,
            |name, runnable| {
                self.runnables.insert((program.clone(), name.clone()), runnable.factory);
                Ok(runnable.spec)
            },
        )?;
        Ok(ServiceSpec { description: service.description, runnables })
    }

    fn add_job(&mut self, program: &Name, job: MapReduceDef) -> Result<MapReduceSpec> {
        let MapReduceDef { description, input, combines, reduces, factory, .. } = job;
        self.jobs.insert(program.clone(), factory);
        Ok(MapReduceSpec { description, input: JobInput::parse(&input)?, combines, reduces })
    }

    fn add_workflow(&mut self, program: &Name, workflow: Workflow) -> Result<WorkflowSpec> {
        let mut steps = Vec::new();
        for (name, action) in workflow.steps {
            let step = if action.is_some() { Step::Action } else { Step::MapReduce };
            self.actions.extend(action.map(|action| ((program.clone(), steps.len()), action)));
            steps.push(step(Name::parse("step", &name)?));
        }
        let schedules = by_name("schedule", workflow.schedules, |(name, _)| name, |_, (_, schedule)| Ok(schedule))?;
        Ok(WorkflowSpec { description: workflow.description, steps, schedules })
    }
}

fn find<'a, K: Hash + Eq, T>(code: &'a HashMap<K, T>, key: &K, ctx: &Context) -> failure::Result<&'a T> {
    code.get(key).ok_or_else(|| Failure::traced(&format!("this binary has no code for {}", ctx.component()), ""))
}

impl AppCode for NativeCode {
    fn flowlet(&self, flow: &Name, flowlet: &Name, ctx: &Context) -> failure::Result<BuiltFlowlet> {
        let FlowletFactory { handlers, windows, key } = find(&self.flowlets, &(flow.clone(), flowlet.clone()), ctx)?;
        Ok((handlers(), windows.as_ref().map(|build| build()), key.as_ref().map(|build| build())))
    }

    fn procedure(&self, procedure: &Name, ctx: &Context) -> failure::Result<Box<dyn Procedure>> {
        Ok(find(&self.procedures, procedure, ctx)?())
    }

    fn runnable(&self, service: &Name, runnable: &Name, ctx: &Context) -> failure::Result<Box<dyn Runnable>> {
        Ok(find(&self.runnables, &(service.clone(), runnable.clone()), ctx)?())
    }

    fn mapreduce(&self, job: &Name, ctx: &Context) -> failure::Result<Box<dyn MapReduce>> {
        Ok(find(&self.jobs, job, ctx)?())
    }

    fn action(&self, workflow: &Name, step: usize, ctx: &Context) -> failure::Result<StepAction> {
        let action = find(&self.actions, &(workflow.clone(), step), ctx)?.clone();
        Ok(Box::new(move |ctx| action(ctx)))
    }
}
