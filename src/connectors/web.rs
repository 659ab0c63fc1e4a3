//! The HTTP client for other servers. It checks certificates against the system's roots, and follows no redirect.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ureq::http::{HeaderMap, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::model::log_line::one_line;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest `Retry-After` that is honoured, so that a wrong one can't stall the sink for days.
const RETRY_AFTER_MAX: Duration = Duration::from_secs(3600);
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
    match String::from_utf8_lossy(&body).trim() {
        "" => response.status().to_string(),
        body => format!("{}: {}", response.status(), one_line(body)),
    }
}

/// How long a response asks its client to wait. A date is compared with the response's own `Date` header, since the two
/// clocks may differ.
pub fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let header = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name: &str| httpdate::parse_http_date(header(name)?).ok();
    // The standard has whole seconds, and some services send a fraction.
    let seconds = header("retry-after")?.parse::<f64>().ok().filter(|seconds| *seconds >= 0.0);
    let time = match seconds {
        Some(seconds) => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
        None => date("retry-after")?.duration_since(date("date").unwrap_or(now)).ok()?,
    };
    Some(time.min(RETRY_AFTER_MAX)).filter(|time| !time.is_zero())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_has_a_bound() {
        let now = httpdate::parse_http_date("Sat, 01 Jun 2024 12:00:00 GMT").unwrap();
        for (value, date, milliseconds) in [
            ("6", "", Some(6000)),
            ("0.5", "", Some(500)),
            ("99999999999999999999999", "", Some(3_600_000)),
            ("Sat, 01 Jun 2024 12:00:30 GMT", "", Some(30_000)),
            ("Saturday, 01-Jun-24 12:00:30 GMT", "", Some(30_000)),
            ("Sat Jun  1 11:00:30 2024", "Sat, 01 Jun 2024 11:00:20 GMT", Some(10_000)),
            ("Sat, 01 Jun 2024 11:59:59 GMT", "", None),
            ("0", "", None),
            ("-5", "", None),
            ("soon", "", None),
        ] {
            let mut headers = HeaderMap::new();
            headers.insert("retry-after", value.parse().unwrap());
            headers.insert("date", date.parse().unwrap());
            assert_eq!(retry_after(&headers, now), milliseconds.map(Duration::from_millis), "{value}");
        }
    }
}
