//! Reads the server's certificate and key.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::model::error::{Error, Result};
use crate::model::settings::Settings;
use crate::model::text;

/// Reads a PEM file. The parser's own errors are dropped, since they can quote the file, which may hold a key.
fn read<T>(path: &Path, what: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
    let bytes = std::fs::read(path).map_err(|error| Error::invalid(error.to_string()));
    let parsed = bytes.and_then(|bytes| {
        text::decode(&bytes)
            .ok()
            .and_then(|pem| parse(pem.as_bytes()))
            .ok_or_else(|| Error::invalid(format!("it has no {what} in PEM")))
    });
    parsed.map_err(|error| error.at(path.display()))
}

pub fn load(settings: &Settings) -> Result<Option<ServerConfig>> {
    let (chain, key) = match (&settings.tls_cert, &settings.tls_key) {
        (Some(chain), Some(key)) => (chain, key),
        (None, None) => return Ok(None),
        _ => return Err(Error::invalid("TLS needs both --tls-cert and --tls-key")),
    };
    let chain = read(chain, "certificate", |pem| {
        CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok().filter(|chain| !chain.is_empty())
    })?;
    let key = read(key, "unencrypted private key", |pem| PrivateKeyDer::from_pem_slice(pem).ok())?;
    let builder = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config
        .map(Some)
        .map_err(|error| Error::invalid(format!("--tls-cert and --tls-key can't be used together: {error}")))
}
