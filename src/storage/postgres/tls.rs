//! libpq's `sslmode`, of which the client library knows only the half that verifies nothing.
//!
//! The library is told only whether to encrypt. What is checked of the server's certificate is up to a
//! [`Verifier`], which leaves each check that the mode asks for to rustls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor, verify_server_name,
};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    SupportedProtocolVersion,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::parameters::{ConnectionParameters, home_file};
use crate::error::{Error, Result, err};

/// Whether to ask a server for TLS, and the client that then speaks it.
///
/// Certificates are read only if TLS may be used, which it is not unless some host is `networked`.
pub(super) fn connector(
    parameters: &ConnectionParameters,
    networked: bool,
) -> Result<(SslMode, MakeRustlsConnect)> {
    // Where no file is named, libpq looks in `~/.postgresql`.
    let file = |parameter: &str, usual: &str| {
        let usual = || Some(home_file(".postgresql")?.join(usual)).filter(|path| path.exists());
        parameters.get(parameter).map(PathBuf::from).or_else(usual)
    };
    let system = parameters.get("sslrootcert") == Some("system");
    let roots = file("sslrootcert", "root.crt").filter(|_| !system);
    let default = match parameters.get("requiressl") {
        _ if system => "verify-full",
        Some("1") => "require",
        _ => "prefer",
    };
    let modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
    let (mode, chain, name) = match parameters.choice("sslmode", &modes)?.unwrap_or(default) {
        _ if !networked => (SslMode::Disable, false, false),
        "disable" => (SslMode::Disable, false, false),
        "allow" | "prefer" => (SslMode::Prefer, false, false),
        "require" => (SslMode::Require, system || roots.is_some(), system),
        // Anyone can get a certificate from the system's roots, so only its name proves something.
        "verify-ca" => (SslMode::Require, true, roots.is_none()),
        _ => (SslMode::Require, true, true),
    };
    let provider = Arc::new(crate::storage::crypto_provider());
    let given = roots.filter(|_| chain).map(|path| pem_objects(&path)).transpose()?;
    let roots = chain.then(|| Arc::new(trusted(given.clone())));
    let folder = parameters.get("sslcrldir");
    let list = file("sslcrl", "root.crl").filter(|_| folder.is_none() || parameters.has("sslcrl"));
    let revocations = match &roots {
        Some(roots) => revocations(roots, list, folder, &provider)?,
        None => None,
    };
    let verifier = Arc::new(Verifier {
        roots,
        revocations,
        given: given.unwrap_or_default(),
        name,
        algorithms: provider.signature_verification_algorithms,
    });
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(parameters)?)
        .map_err(|_| err!(Usage, "the allowed versions of TLS must include TLSv1.2 or TLSv1.3"))?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let identifies = mode != SslMode::Disable && parameters.get("sslcertmode") != Some("disable");
    let certificate = file("sslcert", "postgresql.crt").filter(|_| identifies);
    let mut config = match (certificate, file("sslkey", "postgresql.key")) {
        (None, _) => builder.with_no_client_auth(),
        (Some(certificate), Some(key)) => {
            let key = PrivateKeyDer::from_pem_file(&key).map_err(|cause| {
                unreadable(&key, format_args!("{cause}; a key must be PEM, and not encrypted"))
            })?;
            builder
                .with_client_auth_cert(pem_objects(&certificate)?, key)
                .map_err(|cause| unreadable(&certificate, cause))?
        }
        (Some(_), None) => return Err(err!(Usage, "sslcert and sslkey go together")),
    };
    config.enable_sni = parameters.choice("sslsni", &["0", "1"])? != Some("0");
    if parameters.get("sslnegotiation") == Some("direct") {
        config.alpn_protocols = vec![b"postgresql".to_vec()];
    }
    Ok((mode, MakeRustlsConnect::new(config)))
}

/// Those of rustls's versions of TLS that the parameters allow.
fn versions(parameters: &ConnectionParameters) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let names = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
    let allowed = parameters.choice("ssl_min_protocol_version", &names)?.unwrap_or("TLSv1")
        ..=parameters.choice("ssl_max_protocol_version", &names)?.unwrap_or("TLSv1.3");
    let known = [("TLSv1.3", &rustls::version::TLS13), ("TLSv1.2", &rustls::version::TLS12)];
    Ok(known.into_iter().filter(|(name, _)| allowed.contains(name)).map(|pair| pair.1).collect())
}

/// What checks a chain against the revocation lists in a file and a folder, if there are any.
fn revocations(
    roots: &Arc<RootCertStore>,
    file: Option<PathBuf>,
    folder: Option<&str>,
    provider: &Arc<CryptoProvider>,
) -> Result<Option<Arc<WebPkiServerVerifier>>> {
    let mut files = Vec::from_iter(file.filter(|file| file.exists()));
    if let Some(folder) = folder.map(Path::new) {
        for entry in folder.read_dir().map_err(|cause| unreadable(folder, cause))? {
            let path = entry.map_err(|cause| unreadable(folder, cause))?.path();
            files.extend(path.is_file().then_some(path));
        }
    }
    let Some(first) = files.first() else { return Ok(None) };
    let lists: Vec<_> = files.iter().map(|file| pem_objects(file)).collect::<Result<_>>()?;
    WebPkiServerVerifier::builder_with_provider(Arc::clone(roots), Arc::clone(provider))
        .with_crls(lists.into_iter().flatten())
        .build()
        .map(Some)
        .map_err(|cause| unreadable(first, cause))
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    err!(InvalidInput, "cannot use the certificate or key {}: {cause}", path.display())
}

fn pem_objects<T: PemObject>(path: &Path) -> Result<Vec<T>> {
    T::pem_file_iter(path).and_then(Iterator::collect).map_err(|cause| unreadable(path, cause))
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
    roots: Option<Arc<RootCertStore>>,
    revocations: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates of `sslrootcert`.
    given: Vec<CertificateDer<'static>>,
    name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn check_revocations(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let Some(lists) = &self.revocations else { return Ok(()) };
        match lists.verify_server_cert(certificate, intermediates, name, &[], now) {
            // rustls checks the name last, and whether that counts is the mode's business.
            Err(rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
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
            let parsed = ParsedCertificate::try_from(certificate)?;
            let chain = verify_server_cert_signed_by_trust_anchor(
                &parsed,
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
                chain => {
                    chain?;
                    self.check_revocations(certificate, intermediates, name, now)?;
                }
            }
            if self.name {
                verify_server_name(&parsed, name)?;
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
