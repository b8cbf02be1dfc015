//! TLS on the node's port, and towards its peers.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::connections::Connection;
use crate::{Error, Result};

/// Limits on concurrent handshakes and on the time of each, so that clients that connect and then send nothing cannot
/// block other clients.
const HANDSHAKES: usize = 4096;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// A node's TLS settings: its own certificate, and the certificate authorities that it trusts.
#[derive(Clone)]
pub struct Tls {
    acceptor: TlsAcceptor,
    pub(super) towards_peers: ClientTlsConfig,
}

/// The `ring` provider, which the S3 client uses too. rustls deprecates it for having no post-quantum key exchange.
#[allow(deprecated)]
pub(crate) fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn certificates(what: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok().filter(|all| !all.is_empty());
    all.ok_or_else(|| Error::mistake(what, "it holds no certificate in PEM"))
}

/// A client's TLS settings, from PEM. `ca` replaces the system's roots, and `identity` is the client's certificate and
/// key.
pub(crate) fn client_config(ca: Option<&[u8]>, identity: Option<(&[u8], &[u8])>) -> Result<ClientTlsConfig> {
    let config = match ca {
        Some(ca) => {
            certificates("--tls-ca", ca).map(|_| ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)))?
        }
        None => ClientTlsConfig::new().with_native_roots(),
    };
    Ok(identity
        .into_iter()
        .fold(config, |config, (certificate, key)| config.identity(Identity::from_pem(certificate, key))))
}

impl Tls {
    /// Every argument is PEM. Peers' certificates must be signed by `ca`, or by the system's roots if `ca` is `None`.
    /// With `client_ca`, every caller must present a certificate that `client_ca` signed, and the node presents its own
    /// certificate to its peers.
    pub fn new(certificate: &[u8], key: &[u8], ca: Option<&[u8]>, client_ca: Option<&[u8]>) -> Result<Self> {
        let unusable = |error: &dyn std::fmt::Display| Error::mistake("cannot set up TLS", error);
        let provider = Arc::new(provider());
        let verifier = match client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates("--tls-client-ca", pem)?);
                WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
                    .build()
                    .map_err(|error| unusable(&error))?
            }
        };
        // Discard the library's error, which may quote the key.
        let parsed_key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| Error::mistake("--tls-key", "it holds no unencrypted key in PEM"))?;
        let chain = certificates("--tls-cert", certificate)?;
        let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let mut config = config
            .and_then(|config| config.with_client_cert_verifier(verifier).with_single_cert(chain, parsed_key))
            .map_err(|error| unusable(&error))?;
        // tonic's own acceptor offers only HTTP/2, which many OpenLineage producers do not support.
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self {
            acceptor: Arc::new(config).into(),
            towards_peers: client_config(ca, client_ca.map(|_| (certificate, key)))?,
        })
    }

    /// The connections whose handshakes succeed.
    pub(super) fn accept(
        &self,
        sockets: BoxStream<'static, Result<Connection, Infallible>>,
    ) -> BoxStream<'static, io::Result<TlsStream<Connection>>> {
        let acceptor = self.acceptor.clone();
        let shake = move |Ok(socket): Result<Connection, Infallible>| {
            let handshake = timeout(HANDSHAKE_TIME, acceptor.accept(socket));
            async move { handshake.await? }
        };
        let keep = |shaken: io::Result<_>| {
            std::future::ready(shaken.inspect_err(|error| tracing::debug!(%error, "a handshake failed")).ok().map(Ok))
        };
        sockets.map(shake).buffer_unordered(HANDSHAKES).filter_map(keep).boxed()
    }
}
