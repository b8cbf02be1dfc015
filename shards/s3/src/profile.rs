//! Settings from `~/.aws/config` and `~/.aws/credentials`, which `object_store` does not read.
//!
//! As in AWS's own tools, an environment variable overrides a profile, and a profile overrides a container's or an
//! instance's role.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use async_trait::async_trait;
use aws_config::profile::{Profile, ProfileFileCredentialsProvider, ProfileSet};
use aws_config::provider_config::ProviderConfig;
use aws_credential_types::provider::ProvideCredentials;
use aws_smithy_http_client::tls;
use aws_types::os_shim_internal::{Env, Fs};
use aws_types::region::Region;
use object_store::CredentialProvider;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use tokio::sync::Mutex;

use crate::S3Error;

/// A profile supplies credentials if it has any of these keys.
const CREDENTIAL_KEYS: [&str; 5] =
    ["aws_access_key_id", "role_arn", "sso_session", "sso_start_url", "credential_process"];

/// Credentials are renewed this long before they expire, because a request may be resent for some minutes after it is
/// signed.
const MARGIN: Duration = Duration::from_secs(5 * 60);

/// The longest and the shortest time for which credentials are cached.
const LONGEST_LIFE: Duration = Duration::from_secs(15 * 60);
const SHORTEST_LIFE: Duration = Duration::from_secs(10);

/// Fills in, from the AWS profile, the settings that the environment variables did not give.
pub(crate) fn apply(mut builder: AmazonS3Builder, env: &Env, files: &Fs) -> Result<AmazonS3Builder, S3Error> {
    let variable = |name| env.get(name).ok().filter(|value| !value.is_empty());
    let is_set = |builder: &AmazonS3Builder, key| builder.get_config_value(&key).is_some();
    let has_credentials = [Key::AccessKeyId, Key::SecretAccessKey, Key::WebIdentityTokenFile]
        .into_iter()
        .any(|key| is_set(&builder, key));
    let named = variable("AWS_PROFILE");
    // Credentials in environment variables count as a complete configuration, so the default profile is ignored.
    if has_credentials && named.is_none() {
        return Ok(builder);
    }

    let name = named.clone().unwrap_or_else(|| "default".into());
    let profiles = match load(env, files, &name) {
        Ok(profiles) if named.is_some() && profiles.get_profile(&name).is_none() => {
            Err(S3Error::Profile(format!("AWS_PROFILE names `{name}`, and the AWS configuration has no such profile")))
        }
        loaded => loaded,
    };
    let profiles = match profiles {
        Err(error) if has_credentials => {
            tracing::warn!("{error}; using the AWS_* variables alone");
            return Ok(builder);
        }
        profiles => profiles?,
    };
    let profile = profiles.get_profile(&name);

    if let Some(region) = profile.and_then(|profile| profile.get("region")).filter(|_| !is_set(&builder, Key::Region)) {
        builder = builder.with_region(region);
    }
    if let Some(endpoint) = profile.and_then(|profile| endpoint(&profiles, profile))
        && !is_set(&builder, Key::Endpoint)
        && !is_set(&builder, Key::S3Endpoint)
    {
        builder = builder.with_allow_http(endpoint.starts_with("http://")).with_endpoint(endpoint);
    }
    if has_credentials {
        return Ok(builder);
    }
    if profile.is_some_and(|profile| CREDENTIAL_KEYS.iter().any(|key| profile.get(key).is_some())) {
        let region = builder.get_config_value(&Key::Region).unwrap_or_else(|| "us-east-1".into());
        return Ok(builder.with_credentials(Arc::new(ProfileCredentials { name, region, cached: Mutex::default() })));
    }
    let has_other_source = [Key::ContainerCredentialsRelativeUri, Key::ContainerCredentialsFullUri]
        .into_iter()
        .any(|key| is_set(&builder, key))
        || builder.get_config_value(&Key::SkipSignature).is_some_and(|skips| skips != "false");
    match variable("AWS_EC2_METADATA_DISABLED") {
        Some(disabled) if disabled.eq_ignore_ascii_case("true") && !has_other_source => Err(S3Error::Profile(
            "there are no AWS credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE".into(),
        )),
        _ => Ok(builder),
    }
}

fn load(env: &Env, files: &Fs, name: &str) -> Result<ProfileSet, S3Error> {
    let default_files = Default::default();
    // Blocking is safe here: the future only reads two small files, and never waits.
    futures::executor::block_on(aws_config::profile::load(files, env, &default_files, Some(name.to_owned().into())))
        .map_err(|error| S3Error::Profile(format!("cannot read the AWS configuration: {}", with_causes(&error))))
}

/// The endpoint for S3 in the profile's `services` section, or else the one for all services.
fn endpoint<'a>(profiles: &'a ProfileSet, profile: &'a Profile) -> Option<&'a str> {
    let for_s3 = profile.get("services").and_then(|section| {
        let key =
            aws_runtime::env_config::property::PropertiesKey::builder().section_key("services").section_name(section);
        profiles.other_sections().get(&key.property_name("s3").sub_property_name("endpoint_url").build().ok()?)
    });
    for_s3.map(String::as_str).or_else(|| profile.get("endpoint_url"))
}

/// The credentials of a profile: its keys, an SSO login, a role to assume or a program to ask.
#[derive(Debug)]
struct ProfileCredentials {
    name: String,
    region: String,
    /// The credentials, and when to renew them.
    cached: Mutex<Option<(Arc<AwsCredential>, Instant)>>,
}

#[async_trait]
impl CredentialProvider for ProfileCredentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut cached = self.cached.lock().await;
        if let Some((credential, _)) = cached.as_ref().filter(|(_, renew_at)| Instant::now() < *renew_at) {
            return Ok(Arc::clone(credential));
        }
        // A new provider reads the files again, so a running node picks up rotated keys and new logins.
        let http = aws_smithy_http_client::Builder::new()
            .tls_provider(tls::Provider::Rustls(tls::rustls_provider::CryptoMode::Ring))
            .build_https();
        let config =
            ProviderConfig::without_region().with_region(Some(Region::new(self.region.clone()))).with_http_client(http);
        let provider = ProfileFileCredentialsProvider::builder().configure(&config).profile_name(&self.name).build();
        let found = provider.provide_credentials().await.map_err(|error| {
            let name = &self.name;
            let problem = format!(
                "cannot get the credentials of the AWS profile `{name}` (for an SSO login, run `aws sso login --profile \
                 {name}`): {}",
                with_causes(&error)
            );
            object_store::Error::Generic { store: "S3", source: problem.into() }
        })?;

        // AWS sets the expiry time by its own clock, and the system clock is the only available approximation of that
        // clock.
        let left = |expiry: std::time::SystemTime| {
            let since_1970 = expiry.duration_since(UNIX_EPOCH).unwrap_or_default();
            since_1970.saturating_sub(UNIX_EPOCH.elapsed().unwrap_or_default() + MARGIN)
        };
        let life = found.expiry().map_or(LONGEST_LIFE, left).clamp(SHORTEST_LIFE, LONGEST_LIFE);
        let credential = Arc::new(AwsCredential {
            key_id: found.access_key_id().to_owned(),
            secret_key: found.secret_access_key().to_owned(),
            token: found.session_token().map(str::to_owned),
        });
        *cached = Some((Arc::clone(&credential), Instant::now() + life));
        Ok(credential)
    }
}

/// An error's message followed by its causes, which is where AWS's errors keep the useful detail.
fn with_causes(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| (*error).source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
