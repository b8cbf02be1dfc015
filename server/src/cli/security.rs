//! The flags for tokens and TLS, of a client and of a node.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use backsight_client::Options;
use clap::Args;

use super::document;
use crate::node::tls::client_config;
use crate::node::{Security, Tls};
use crate::{Error, Result, telemetry};

const FILE_BYTES: usize = 16 << 20;

fn read(path: Option<&Path>) -> Result<Option<Vec<u8>>> {
    path.map(|path| document::read(path, FILE_BYTES).map_err(|problem| Error::mistake(path.display(), problem)))
        .transpose()
}

#[derive(Args, Clone)]
struct Certificates {
    /// Use TLS, and trust the nodes that this PEM file's roots signed [default for https:// and for peers: the system's]
    #[arg(long, env = "BACKSIGHT_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Use TLS, and show this certificate, in PEM
    #[arg(long, env = "BACKSIGHT_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, env = "BACKSIGHT_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl Certificates {
    fn read(&self) -> Result<[Option<Vec<u8>>; 3]> {
        Ok([read(self.tls_ca.as_deref())?, read(self.tls_cert.as_deref())?, read(self.tls_key.as_deref())?])
    }
}

pub(super) const CALLING: &str = "Calling a --server";

#[derive(Args, Clone)]
#[command(next_help_heading = CALLING)]
pub(super) struct ClientFlags {
    // `options` parses the token, and clap does not, because clap would quote a bad token in its error.
    /// The token that the node knows you by. Other users of a machine can see a flag, and not the variable
    #[arg(long, env = "BACKSIGHT_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    #[command(flatten)]
    certificates: Certificates,
    /// Times to try again when a node that was reached, or its store, becomes unavailable. A write still lands once [default: 6]
    #[arg(long, env = "BACKSIGHT_RETRIES", value_name = "N", hide_short_help = true)]
    retries: Option<u32>,
}

impl ClientFlags {
    pub(super) fn options(&self) -> Result<Options> {
        let [ca, certificate, key] = self.certificates.read()?;
        let mut options = Options::default();
        options.token = self
            .token
            .as_deref()
            .map(|token| token.trim().parse())
            .transpose()
            .map_err(|problem| Error::mistake("--token", problem))?;
        if ca.is_some() || certificate.is_some() {
            options.tls = Some(client_config(ca.as_deref(), certificate.as_deref().zip(key.as_deref()))?);
        }
        options.retries = self.retries.unwrap_or(options.retries);
        options.add_headers = Arc::new(telemetry::inject_context);
        Ok(options)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Security")]
pub(super) struct ServerFlags {
    /// Let in only those with a token of this file, whose lines are `ROLE TOKEN`. The roles are read, write, admin and cluster
    #[arg(long, env = "BACKSIGHT_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    #[command(flatten)]
    certificates: Certificates,
    /// Let in only those with a certificate that this PEM file's roots signed. Peers show their --tls-cert
    #[arg(long, env = "BACKSIGHT_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback even without tokens or without TLS
    #[arg(long, env = "BACKSIGHT_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
}

impl ServerFlags {
    pub(super) fn security(&self, is_loopback: bool) -> Result<Security> {
        let [ca, certificate, key] = self.certificates.read()?;
        let client_ca = read(self.tls_client_ca.as_deref())?;
        let tls = certificate
            .zip(key)
            .map(|(certificate, key)| Tls::new(&certificate, &key, ca.as_deref(), client_ca.as_deref()));
        let tokens = self.token_file.as_deref().map(|path| {
            document::read_text(path, FILE_BYTES)
                .and_then(|text| text.parse())
                .map_err(|problem| Error::mistake(path.display(), problem))
        });
        let security = Security { tokens: tokens.transpose()?, tls: tls.transpose()? };
        if !is_loopback && !self.insecure && (security.tokens.is_none() || security.tls.is_none()) {
            return Err(Error::Mistake(
                "to listen beyond loopback, a node needs --token-file, --tls-cert and --tls-key, or else --insecure"
                    .into(),
            ));
        }
        Ok(security)
    }
}
