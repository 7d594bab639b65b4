//! The HTTP client for S3: whom it trusts, and how it spells a query.

use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{Certificate, ClientOptions};

use crate::error::{Result, err};

/// Options that trust the authorities in the PEM file `bundle`, beside those of the system.
pub(super) fn trusting(bundle: &str) -> Result<ClientOptions> {
    let pem = std::fs::read(bundle).map_err(
        |cause| err!(InvalidInput, from cause, "cannot read AWS_CA_BUNDLE, {bundle}: {cause}"),
    )?;
    let roots = Certificate::from_pem_bundle(&pem).ok().filter(|roots| !roots.is_empty());
    let roots = roots.ok_or_else(|| {
        err!(InvalidInput, "AWS_CA_BUNDLE, {bundle}, is not a file of certificates in PEM form")
    })?;
    Ok(roots.into_iter().fold(ClientOptions::new(), ClientOptions::with_root_certificate))
}

/// Makes clients that send a space in a query as `%20`, which is how the request is signed.
///
/// `object_store` sends `+`. A server that takes that for a plus sign refuses the signature, or lists
/// nothing under a prefix that has a space.
#[derive(Debug)]
pub(super) struct StrictQueries;

impl HttpConnector for StrictQueries {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(StrictClient(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct StrictClient(HttpClient);

#[async_trait::async_trait]
impl HttpService for StrictClient {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // A true plus sign is `%2B` by now.
        if request.uri().query().is_some_and(|query| query.contains('+'))
            && let Some((address, query)) = request.uri().to_string().split_once('?')
        {
            let strict = format!("{address}?{}", query.replace('+', "%20")).parse();
            *request.uri_mut() =
                strict.map_err(|cause| HttpError::new(HttpErrorKind::Unknown, cause))?;
        }
        self.0.execute(request).await
    }
}
