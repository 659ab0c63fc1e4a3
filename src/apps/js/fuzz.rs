//! A fuzz target that compares the JSON parser and writer of `ffi` with those of QuickJS.

use rquickjs::context::intrinsic;
use rquickjs::{Context, Runtime, Value};

use super::ffi;
use crate::model::fuzz::Target;

pub const TARGETS: &[Target] = &[Target {
    name: "json",
    check: json,
    seeds: &[
        br#"{"a": [1, -0, 2.5e-3, true, null], "__proto__": {"0": "\u00e9\n"}}"#,
        br#"[{"a":99999999,"b":1234567,"a":-987654321098765},{"b":{"b":12345678.5,"1":[10000000]}},{"a\u0062":1,"ab":2}]"#,
        b"{\"a\":1,\"b\":false}\0{\"a\":\"a longer text\",\"a\":123456789012345}",
    ],
}];

/// Zero bytes separate several documents, which share the cache of shapes.
fn json(input: &[u8]) {
    let runtime = Runtime::new().unwrap();
    Context::custom::<intrinsic::Json>(&runtime).unwrap().with(|js| {
        ffi::install(&js).unwrap();
        let shown = |value: &Value<'_>| {
            value.ctx().json_stringify(value.clone()).unwrap().map(|json| json.to_string().unwrap().into_bytes())
        };
        for text in String::from_utf8_lossy(input).split('\0') {
            let Some(ours) = ffi::parse(&js, text).transpose().unwrap() else { continue };
            let theirs = js.json_parse(text).unwrap();
            assert_eq!(shown(&ours), shown(&theirs));
            assert_eq!(ours.as_number().map(f64::to_bits), theirs.as_number().map(f64::to_bits));
            assert!(
                ffi::stringify(&ours, ffi::LargeNumbers::Plain)
                    .unwrap()
                    .is_none_or(|json| Some(json) == shown(&theirs))
            );
        }
        ffi::uninstall(&js);
    });
}
