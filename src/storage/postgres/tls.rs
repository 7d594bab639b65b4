//! libpq's `sslmode`, of which the client library knows only the half that verifies nothing.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::{Error, Result, err};

const SETTINGS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];

pub(super) struct TlsOptions(HashMap<&'static str, String>);

impl TlsOptions {
    pub fn from_environment() -> Self {
        let read = |name: &'static str| {
            Some((name, std::env::var(format!("PG{}", name.to_uppercase())).ok()?))
        };
        Self(SETTINGS.into_iter().filter_map(read).collect())
    }

    /// Takes a URL's parameter, if it is one of these.
    pub fn set(&mut self, key: &str, value: &str) -> bool {
        SETTINGS
            .into_iter()
            .find(|name| *name == key)
            .map(|name| self.0.insert(name, value.to_owned()))
            .is_some()
    }

    pub fn connector(&self) -> Result<(SslMode, MakeRustlsConnect)> {
        let roots = self.0.get("sslrootcert").map(String::as_str);
        let default = if roots == Some("system") { "verify-full" } else { "prefer" };
        let (mode, chain, name) = match self.0.get("sslmode").map_or(default, String::as_str) {
            "disable" => (SslMode::Disable, false, false),
            "allow" | "prefer" => (SslMode::Prefer, false, false),
            "require" => (SslMode::Require, roots.is_some(), roots == Some("system")),
            "verify-ca" => (SslMode::Require, true, roots.is_none_or(|roots| roots == "system")),
            "verify-full" => (SslMode::Require, true, true),
            _ => {
                return Err(err!(
                    Usage,
                    "sslmode is disable, allow, prefer, require, verify-ca or verify-full"
                ));
            }
        };
        let provider = Arc::new(crate::storage::crypto_provider());
        let file = roots.filter(|roots| chain && *roots != "system");
        let given = file.map(certificates).transpose()?;
        let roots = chain.then(|| trusted(given.clone()));
        let verifier = Arc::new(Verifier {
            roots,
            given: given.unwrap_or_default(),
            name,
            algorithms: provider.signature_verification_algorithms,
        });
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder
            .map_err(Error::internal)?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let config = match (self.0.get("sslcert"), self.0.get("sslkey")) {
            (None, None) => builder.with_no_client_auth(),
            (Some(certificate), Some(key)) => {
                let key =
                    PrivateKeyDer::from_pem_file(key).map_err(|cause| unreadable(key, cause))?;
                builder
                    .with_client_auth_cert(certificates(certificate)?, key)
                    .map_err(|cause| unreadable(certificate, cause))?
            }
            _ => return Err(err!(Usage, "sslcert and sslkey go together")),
        };
        Ok((mode, MakeRustlsConnect::new(config)))
    }
}

fn unreadable(path: &str, cause: impl std::fmt::Display) -> Error {
    err!(InvalidInput, "cannot use the certificate or key {path}: {cause}")
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|cause| unreadable(path, cause))
}

/// The given certificates, or else the system's.
fn trusted(given: Option<Vec<CertificateDer<'static>>>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        given.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
    );
    roots
}

/// Checks as much of a server's certificate as the mode asks for.
#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    /// The certificates of `sslrootcert`.
    given: Vec<CertificateDer<'static>>,
    name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let is_given = self.given.iter().any(|given| given[..] == certificate[..]);
            let certificate = ParsedCertificate::try_from(certificate)?;
            let chain = verify_server_cert_signed_by_trust_anchor(
                &certificate,
                roots,
                intermediates,
                now,
                self.algorithms.all,
            );
            match chain {
                // `openssl req -x509` marks a self-signed certificate as an authority, which rustls
                // refuses for a server once it has checked the dates. libpq accepts it as its own root.
                Err(rustls::Error::InvalidCertificate(CertificateError::Other(cause)))
                    if is_given && format!("{cause:?}").contains("CaUsedAsEndEntity") => {}
                chain => chain?,
            }
            if self.name {
                verify_server_name(&certificate, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
