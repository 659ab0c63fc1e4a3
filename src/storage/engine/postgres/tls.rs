//! TLS to PostgreSQL. Whenever it is used, the server's certificate is checked.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::model::error::{Error, Result};

/// The values of `sslmode`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TlsMode {
    Disable,
    Prefer,
    Require,
    VerifyFull,
}

impl TlsMode {
    pub const ALL: [(&str, Self); 6] = [
        ("disable", Self::Disable),
        ("allow", Self::Prefer),
        ("prefer", Self::Prefer),
        ("require", Self::Require),
        ("verify-ca", Self::Require),
        ("verify-full", Self::VerifyFull),
    ];
}

/// What a URL's parameters say about TLS.
#[derive(Clone, Default)]
pub struct TlsSettings {
    pub mode: Option<TlsMode>,
    /// A file of authorities, or `system`.
    pub roots: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub is_direct: bool,
    pub hides_name: bool,
    pub needs_version_1_3: bool,
}

/// A TLS connector that checks the server against the system's authorities. Without `has_roots` it trusts none, which
/// suits a connection that uses no TLS.
pub fn tls(has_roots: bool) -> Result<MakeRustlsConnect> {
    TlsSettings { mode: has_roots.then_some(TlsMode::VerifyFull), ..TlsSettings::default() }.connector()
}

fn unreadable(parameter: &str, path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("{parameter} {}: {cause}", path.display()))
}

fn read_certificates(parameter: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unreadable(parameter, path, "it holds no certificate in PEM")),
        found => found.map_err(|error| unreadable(parameter, path, error)),
    }
}

impl TlsSettings {
    /// A URL that names a file for TLS means to use it, unless it says otherwise.
    pub fn wire_mode(&self) -> SslMode {
        let has_files = self.roots.is_some() || self.certificate.is_some();
        match self.mode {
            Some(TlsMode::Require | TlsMode::VerifyFull) => SslMode::Require,
            None if has_files => SslMode::Require,
            Some(TlsMode::Prefer) if has_files => SslMode::Prefer,
            _ => SslMode::Disable,
        }
    }

    /// Reads the files anew, so that a renewed certificate needs no restart.
    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let versions = if self.needs_version_1_3 { &[&rustls::version::TLS13] } else { rustls::DEFAULT_VERSIONS };
        let builder = ClientConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions);
        let builder = builder.map_err(|error| Error::internal(error.to_string()))?;
        let is_used = self.wire_mode() != SslMode::Disable;
        let builder = match self.roots.as_deref().filter(|path| is_used && *path != Path::new("system")) {
            Some(path) => {
                let verifier = RootFileVerifier::new(path, self.mode == Some(TlsMode::VerifyFull), provider)?;
                builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
            }
            None => {
                let (mut roots, system) =
                    (RootCertStore::empty(), is_used.then(rustls_native_certs::load_native_certs));
                roots.add_parsable_certificates(system.into_iter().flat_map(|found| found.certs));
                builder.with_root_certificates(roots)
            }
        };
        let mut config = match (&self.certificate, &self.key) {
            (Some(certificate), Some(path)) if is_used => {
                let chain = read_certificates("sslcert", certificate)?;
                let key = PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable("sslkey", path, error))?;
                builder.with_client_auth_cert(chain, key).map_err(|error| unreadable("sslkey", path, error))?
            }
            (Some(_), None) | (None, Some(_)) => {
                return Err(Error::invalid("give both sslcert and sslkey, or neither"));
            }
            _ => builder.with_no_client_auth(),
        };
        config.enable_sni = !self.hides_name;
        config.alpn_protocols.extend(self.is_direct.then(|| b"postgresql".to_vec()));
        Ok(MakeRustlsConnect::new(config))
    }
}

/// Checks a server against `sslrootcert` as libpq does: its name counts only with `verify-full`, and the file may hold
/// the server's own self-signed certificate.
#[derive(Debug)]
struct RootFileVerifier {
    usual: Arc<WebPkiServerVerifier>,
    roots: Vec<CertificateDer<'static>>,
    checks_name: bool,
}

impl RootFileVerifier {
    fn new(path: &Path, checks_name: bool, provider: Arc<CryptoProvider>) -> Result<Self> {
        let (roots, mut store) = (read_certificates("sslrootcert", path)?, RootCertStore::empty());
        store.add_parsable_certificates(roots.iter().cloned());
        let usual = WebPkiServerVerifier::builder_with_provider(Arc::new(store), provider).build();
        Ok(Self { usual: usual.map_err(|error| unreadable("sslrootcert", path, error))?, roots, checks_name })
    }
}

impl ServerCertVerifier for RootFileVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext, Other};
        // The usual check looks at the dates first, then at the chain, and at the name last.
        match self.usual.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {}
            // The usual check refuses an authority's certificate as a server's, but `openssl req -x509` makes just
            // that.
            Err(rustls::Error::InvalidCertificate(Other(_))) if self.roots.iter().any(|root| root == certificate) => {}
            outcome => return outcome,
        }
        if self.checks_name {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
