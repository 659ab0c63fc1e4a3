//! The console's files. What they do is tested in a browser, from tests/console.

use crate::harness::Server;

#[test]
fn the_console_needs_no_log_in_and_has_a_strict_policy() {
    let server = Server::with(&["--secure"]);
    let root = server.under("");
    let page = root.get("/console").ok();
    assert_eq!(page.text(), include_str!("../../console/index.html"));
    assert!(page.header("content-security-policy").unwrap().starts_with("default-src 'none'; script-src 'self';"));
    root.request("GET", "/console/", &[("If-None-Match", page.header("etag").unwrap())], "").is(304);
    for path in ["nothing.js", "tsconfig.json", "..%2FCargo.toml"] {
        root.get(&format!("/console/{path}")).is(404);
    }
}
