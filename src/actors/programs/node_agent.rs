//! The actor that runs the flowlet instances which are posted to this node, and writes to their posts how they are.

use std::collections::HashMap;
use std::sync::Arc;

use uuid::Uuid;

use crate::actors::flow::batch_runner::FlowletPlan;
use crate::actors::flow::flowlet::Flowlet;
use crate::actors::instance::InstanceSeed;
use crate::actors::root::Services;
use crate::actors::supervision::{Actor, Exit, Health, Placement, Tether, Wake, stop_all};
use crate::apps::api::handlers::Code;
use crate::control::applications::Applications;
use crate::model::error::Result;
use crate::model::names::AppId;
use crate::storage::catalog::apps::AppRecord;
use crate::storage::catalog::assignments::{Post, PostState};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

type Loaded = HashMap<AppId, (AppRecord, Arc<dyn Code>)>;

pub struct Guests {
    services: Services,
    applications: Applications,
    /// By their tickets.
    instances: HashMap<Uuid, Tether>,
}

impl Actor for Guests {
    const ROLE: &str = "guests";
    type Seed = (Services, Applications);

    async fn start((services, applications): Self::Seed) -> Result<Self, Exit> {
        Ok(Self { services, applications, instances: HashMap::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let Services { database, cluster, .. } = self.services.clone();
        let mut wakes = vec![Wake::on_change(&database.watch(&keys::all_posts())), Wake::on_change(&cluster.changes())];
        let mut posts = database.read().load_all(&keys::all_posts())?;
        posts.retain(|post| {
            Some(post.node) == cluster.me() && !matches!(post.state, PostState::Stopped | PostState::Failed(_))
        });
        self.instances.retain(|ticket, _| posts.iter().any(|post| post.ticket == *ticket));
        let (mut loaded, mut news) = (Loaded::new(), Vec::new());
        for post in &posts {
            let state = match self.attend(post, &mut loaded, &mut wakes).await {
                Err(error) if !error.may_pass() => PostState::Failed(error.to_string()),
                state => state?,
            };
            news.extend((state != post.state).then_some((post, state)));
        }
        let tell = |txn: &mut Txn| {
            for (post, state) in &news {
                post.reload(txn)?.into_iter().for_each(|post| Post { state: state.clone(), ..post }.save(txn));
            }
            Ok(())
        };
        database.transact(tell).await?;
        Ok(Wake::first_of(wakes))
    }

    async fn stop(&mut self) {
        stop_all(self.instances.values()).await;
    }
}

impl Guests {
    async fn attend(&mut self, post: &Post, loaded: &mut Loaded, wakes: &mut Vec<Wake>) -> Result<PostState> {
        if post.is_wanted && !self.instances.contains_key(&post.ticket) {
            let instance = self.spawn(post, loaded).await?;
            self.instances.extend(instance.map(|instance| (post.ticket, instance)));
        }
        let Some(instance) = self.instances.get(&post.ticket) else { return Ok(PostState::Stopped) };
        if !post.is_wanted {
            instance.ask_to_stop();
        }
        let mut health = instance.watch_health();
        let state = match health.borrow_and_update().clone() {
            Health::Starting => PostState::Starting,
            // By the time that this can be told, the outage is over. It must not fail a run that is starting.
            Health::Restarting(reason) if reason.is_outage() => PostState::Starting,
            Health::Running => PostState::Running,
            Health::Restarting(reason) => PostState::Restarting(reason.to_string()),
            Health::Stopped => return Ok(PostState::Stopped),
            Health::Failed(reason) => return Ok(PostState::Failed(reason.to_string())),
        };
        wakes.push(Wake::on_change(&health));
        Ok(state)
    }

    /// `None` if the post has gone meanwhile. If it has not, neither has its run, and so the code is that run's.
    async fn spawn(&self, post: &Post, loaded: &mut Loaded) -> Result<Option<Tether>> {
        let program = &post.flowlet.program;
        if !loaded.contains_key(&program.app) {
            loaded.insert(program.app.clone(), self.applications.load(&program.app).await?);
        }
        let ((app, code), mut txn) = (&loaded[&program.app], self.services.database.read());
        let Some((run, _)) = txn.load(&keys::run(program))?.zip(post.reload(&mut txn)?) else { return Ok(None) };
        let mut plan = FlowletPlan::load(&mut txn, app, &run, &post.flowlet.name, post.instances)?;
        (plan.post, plan.alarms.is_spread) = (Some(post.clone()), true);
        let (services, run, code, component) =
            (self.services.clone(), Arc::new(run), code.clone(), post.flowlet.clone());
        let seed = InstanceSeed { services, run, code, component, index: post.instance };
        Ok(Some(
            self.services.supervision.spawn::<Flowlet>(seed.name(), Placement::Pool, (seed, Arc::new(plan))).tether,
        ))
    }
}
