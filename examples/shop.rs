//! An application in Rust: sums orders for each user.
//!
//! ```sh
//! cargo run --example shop
//! curl -d '{"user":"u1","amount":30}' localhost:10000/v2/streams/orders
//! curl 'localhost:10000/v2/apps/Shop/procedures/Lookup/methods/total?user=u1'
//! ```

use std::process::ExitCode;

use flowstead::{
    Application, Call, Context, DatasetType, Failure, Flow, Flowlet, FlowletDef, Input, Partition, Procedure,
    ProcedureDef, Reply, Result, Route,
};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Order {
    user: String,
    amount: i64,
}

struct Parse;

impl Flowlet for Parse {
    fn process(&mut self, event: &Input, ctx: &Context) -> Result {
        let order: Order = event.json()?;
        ctx.emit(&order, Route::new().key(&order.user))
    }
}

struct Sum;

impl Flowlet for Sum {
    fn process(&mut self, input: &Input, ctx: &Context) -> Result {
        let order: Order = input.json()?;
        ctx.key_value_table("totals")?.increment(&order.user, order.amount)?;
        ctx.object_store("lastOrder")?.put(&order.user, &order)?;
        ctx.count("orders.seen", 1)
    }
}

struct Lookup;

#[derive(Deserialize)]
struct Query {
    user: String,
}

impl Procedure for Lookup {
    fn call(&mut self, call: &Call, ctx: &Context) -> Result<Reply> {
        let Query { user } = call.args()?;
        match call.method() {
            "total" => Reply::json(&ctx.key_value_table("totals")?.get_counter(&user)?),
            _ => match ctx.object_store("lastOrder")?.get::<Order>(&user)? {
                Some(order) => Reply::json(&order),
                None => Err(Failure::with_status(404, format!("{user} has no orders"))),
            },
        }
    }
}

fn main() -> ExitCode {
    let totals = Flow::new("Totals")
        .flowlet(FlowletDef::new("parse", || Parse).from("stream:orders"))
        .flowlet(FlowletDef::new("sum", || Sum).from("parse").partition(Partition::Hash).instances(2));
    let shop = Application::new("Shop")
        .description("Sums orders for each user")
        .stream("orders")
        .dataset("totals", DatasetType::KeyValueTable, &[("valueType", "counter")])
        .dataset("lastOrder", DatasetType::ObjectStore, &[("schema", r#"{"user": "string", "amount": "long"}"#)])
        .flow(totals)
        .procedure(ProcedureDef::new("Lookup", &["total", "lastOrder"], || Lookup));
    flowstead::serve([shop])
}
