//! The HTTP client for other servers. It checks certificates against the system's roots, and follows no redirect.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use ureq::http::Response;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::model::log_line::one_line;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const REASON_BYTES_MAX: u64 = 2048;

/// `timeout` is for a whole request.
pub fn agent(timeout: Duration) -> ureq::Agent {
    let roots: Vec<_> = rustls_native_certs::load_native_certs()
        .certs
        .iter()
        .map(|root| Certificate::from_der(root).to_owned())
        .collect();
    let tls = TlsConfig::builder().root_certs(RootCerts::new_with_certs(&roots));
    let tls = tls.unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider())).build();
    let config = ureq::Agent::config_builder().tls_config(tls).proxy(None).max_redirects(0).http_status_as_error(false);
    config.timeout_connect(Some(CONNECT_TIMEOUT)).timeout_global(Some(timeout)).build().into()
}

/// The status and the beginning of the body, on one line.
pub fn reason(response: &mut Response<ureq::Body>) -> String {
    let mut body = Vec::new();
    let _ = response.body_mut().as_reader().take(REASON_BYTES_MAX).read_to_end(&mut body);
    format!("{}: {}", response.status(), one_line(String::from_utf8_lossy(&body).trim()))
}
