//! The servers that this binary can be, when it is started again with `BENCH_ROLE` set.

use std::ops::Range;
use std::process::ExitCode;
use std::time::Duration;

use actix_web::{App, HttpResponse, HttpServer, web};
use flowstead::{
    Application, Call, Context, DatasetType, Flow, Flowlet, FlowletDef, Input, Partition, Procedure, ProcedureDef,
    Reply, Result, Route, Window, Windows,
};
use serde::Deserialize;

pub const VARIABLE: &str = "BENCH_ROLE";
/// Flowstead with the keyed sum and the windowed count in Rust.
pub const RUST_APP: &str = "rust-app";
/// Flowstead with the users' profiles in Rust.
pub const RUST_PROFILES: &str = "rust-profiles";
/// Flowstead with the flows whose state outgrows the cache, in Rust.
pub const RUST_STATE: &str = "rust-state";
/// actix-web with one handler that takes the body, without which the connection would close, and does nothing.
pub const EMPTY_HANDLER: &str = "empty-handler";

pub fn play() -> Option<ExitCode> {
    Some(match std::env::var(VARIABLE).ok()?.as_str() {
        RUST_APP => flowstead::serve([keyed_sum()]),
        RUST_PROFILES => flowstead::serve([crate::profiles::rust_application()]),
        RUST_STATE => flowstead::serve([crate::state::rust_application()]),
        _ => actix_web::rt::System::new().block_on(serve_empty()).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS),
    })
}

async fn serve_empty() -> crate::Result {
    let port: u16 = std::env::var("FLOWSTEAD_PORT")?.parse()?;
    let server = HttpServer::new(|| App::new().default_service(web::to(async |_: web::Bytes| HttpResponse::Ok())));
    Ok(server.tcp_nodelay(true).bind(("127.0.0.1", port))?.run().await?)
}

#[derive(Deserialize)]
struct Order<'a> {
    user: &'a str,
    #[serde(default)]
    amount: i64,
}

struct Parse;

impl Flowlet for Parse {
    fn process(&mut self, input: &Input, ctx: &Context) -> Result {
        let order: Order = input.json()?;
        ctx.emit(&order.amount, Route::new().key(order.user))
    }
}

struct Sum;

impl Flowlet for Sum {
    fn process(&mut self, input: &Input, ctx: &Context) -> Result {
        ctx.key_value_table("totals")?.increment(input.key().unwrap_or_default(), input.json()?)
    }
}

#[derive(Deserialize)]
pub struct Timed<'a> {
    pub user: &'a str,
    pub time: i64,
}

struct ParseTime;

impl Flowlet for ParseTime {
    fn process(&mut self, input: &Input, ctx: &Context) -> Result {
        let order: Timed = input.json()?;
        ctx.emit(&order.time, Route::new().key(order.user))
    }
}

/// Takes orders, or what [`ParseTime`] makes of them.
struct Count;

impl Window for Count {
    type Event<'a> = Timed<'a>;
    type Accumulator = i64;

    fn read<'a>(&self, input: &Input<'a>) -> Result<Timed<'a>> {
        input.key().map_or_else(|| input.json(), |user| Ok(Timed { user, time: input.json()? }))
    }

    fn time(&self, order: &Timed) -> i64 {
        order.time
    }

    fn key<'e>(&self, order: &'e Timed) -> &'e str {
        order.user
    }

    fn initial(&self) -> i64 {
        0
    }

    fn add(&self, count: &mut i64, _: &Timed) -> Result {
        *count += 1;
        Ok(())
    }

    fn close(&self, user: &str, count: i64, _: Range<i64>, ctx: &Context) -> Result {
        ctx.key_value_table("totals")?.increment(user, count * count)
    }
}

struct Lookup;

impl Procedure for Lookup {
    fn call(&mut self, call: &Call, ctx: &Context) -> Result<Reply> {
        Reply::json(&ctx.key_value_table("totals")?.get_counter(call.args::<Order>()?.user)?)
    }
}

fn keyed_sum() -> Application {
    let flow = Flow::new("Two")
        .flowlet(FlowletDef::new("parse", || Parse).from("stream:orders").instances(2))
        .flowlet(FlowletDef::new("sum", || Sum).from("parse").partition(Partition::Hash).instances(2));
    let app = Application::new("Sums").stream("orders").dataset("totals", DatasetType::KeyValueTable, &[]);
    let count = || FlowletDef::windowed("count", Windows::tumbling(Duration::from_secs(60)), || Count);
    let one = Flow::new("WindowOne").flowlet(count().from("stream:orders").instances(2));
    let two = Flow::new("WindowTwo")
        .flowlet(FlowletDef::new("parse", || ParseTime).from("stream:orders"))
        .flowlet(count().from("parse"));
    app.flow(flow).flow(one).flow(two).procedure(ProcedureDef::new("Lookup", &["total"], || Lookup))
}
