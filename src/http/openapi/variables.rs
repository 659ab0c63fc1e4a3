//! The variables that mean the same in every path. The programs in their examples are those of
//! `examples/purchase-history.js`.

use super::operation::Operation;
use super::shape::Shape;
use crate::model::names::NAME_BYTES_MAX;

pub fn describe_common_variables(it: Operation) -> Operation {
    let programs = [
        ("/procedures/", "PurchaseProcedure"),
        ("/services/", "CatalogLookupService"),
        ("/mapreduce/", "PurchaseHistoryBuilder"),
        ("/workflows/", "PurchaseHistoryWorkflow"),
    ];
    let program = programs.into_iter().find(|(kind, _)| it.path_has(kind)).map_or("PurchaseFlow", |(_, name)| name);
    let name = |example: &str| Shape::name().example(example);
    let dotted = Shape::matching(&format!("[A-Za-z0-9_.-]{{1,{NAME_BYTES_MAX}}}"));
    it.variable("namespace", name("default"), "The namespace")
        .variable("tenant", name("default"), "The namespace")
        .variable("stream", name("purchaseStream"), "The stream's name, or a topic's id")
        .variable("view", name("lines"), "The view's name")
        .variable("dataset", dotted.example("prices"), "The dataset's name, which may begin with `continuity.user.`")
        .variable("app", name("PurchaseHistory"), "The application's name")
        .variable("program", name(program), "The program's name")
        .variable("flowlet", name("reader"), "The flowlet's name")
        .variable("runnable", name("lookup"), "The runnable's name")
}
