//! A core's Secrets: keys, which are made once and never replaced, and certificates, which are renewed.
//!
//! They are read by name on every pass, so that the operator needs no right to list or watch Secrets.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::api::PostParams;
use serde_json::json;

use super::core::Core;
use crate::desired::Kind;
use crate::failure::Failure;
use crate::json::fingerprint;
use crate::names::{Key, RedisInstance, Role, suffix};
use crate::pki::{Authorities, Files, Side};
use crate::spec::{ImsCoreSpec, SecretKey};

const KIND: &str = "Secret";

/// What a value must look like. Checking it here gives a clearer message than a pod that fails at start.
struct Format {
    expected: &'static str,
    fits: fn(&str) -> bool,
}

const KEY: Format = Format {
    expected: "64 hex digits",
    fits: |key| key.len() == 64 && key.bytes().all(|byte| byte.is_ascii_hexdigit()),
};
const TOKEN: Format = Format {
    expected: "a token without spaces or line ends",
    fits: |token| is_word(token, |byte| byte.is_ascii_graphic()),
};
/// It becomes part of a URL as it is.
const PASSWORD: Format = Format {
    expected: "a password of letters, digits and -._~",
    fits: |password| is_word(password, |byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)),
};
const URL: Format = Format {
    expected: "a URL such as redis://:PASSWORD@HOST:6379, without a line end",
    fits: |url| url.starts_with("redis") && url.contains("://") && is_word(url, |byte| byte.is_ascii_graphic()),
};
const CERTIFICATE: Format =
    Format { expected: "a certificate in PEM form", fits: |pem| pem.contains("-----BEGIN CERTIFICATE-----") };
const PRIVATE_KEY: Format =
    Format { expected: "a private key in PEM form", fits: |pem| pem.contains("PRIVATE KEY-----") };

fn is_word(text: &str, allowed: fn(u8) -> bool) -> bool {
    !text.is_empty() && text.bytes().all(allowed)
}

/// Makes the keys that are missing, and returns a fingerprint of each value that pods read from a Secret.
pub async fn ensure_keys(core: &Core, spec: &ImsCoreSpec) -> Result<BTreeMap<SecretKey, String>, Failure> {
    let password = RedisInstance::managed(spec).next().map(|_| (Key::REDIS_PASSWORD, PASSWORD));
    let mut fingerprints = BTreeMap::new();
    let always = [(Key::SEALING, KEY), (Key::TOKEN, KEY), (Key::ADMIN_TOKEN, TOKEN)];
    for (key, format) in always.into_iter().chain(password) {
        let source = key.of(&core.owner);
        let secret = match get(core, &source.name).await? {
            Some(secret) => secret,
            None => create_key(core, key).await?,
        };
        fingerprints.insert(source.clone(), checked_fingerprint(&secret, &source, &format)?);
    }
    for source in RedisInstance::all(spec).filter_map(|redis| redis.store.url_secret.clone()) {
        fingerprints.insert(source.clone(), check_given(core, &source, &URL).await?);
    }
    // Pods reload these files, so they need no fingerprint to restart them.
    if let Some(tls) = &spec.pcscf.tls {
        for (key, format) in [("tls.crt", CERTIFICATE), ("tls.key", PRIVATE_KEY)] {
            check_given(core, &SecretKey { name: tls.secret_name.clone(), key: key.into() }, &format).await?;
        }
    }
    Ok(fingerprints)
}

/// The fingerprint of a value in a Secret that the spec names.
async fn check_given(core: &Core, source: &SecretKey, format: &Format) -> Result<String, Failure> {
    let SecretKey { name, key } = source.clone();
    let secret =
        get(core, &source.name).await?.ok_or(Failure::SecretMissing { name, key, expected: format.expected })?;
    checked_fingerprint(&secret, source, format)
}

/// The fingerprint ends up in pod annotations. The Secret's uid salts it, so that it is no help in guessing a password.
fn checked_fingerprint(secret: &Secret, source: &SecretKey, format: &Format) -> Result<String, Failure> {
    let SecretKey { name, key } = source.clone();
    let value = files(secret).remove(&key).filter(|value| (format.fits)(value));
    let value = value.ok_or(Failure::SecretInvalid { name, key, expected: format.expected })?;
    Ok(fingerprint(&json!([secret.metadata.uid, value])))
}

async fn create_key(core: &Core, key: Key) -> Result<Secret, Failure> {
    let (owner, name) = (&core.owner, core.owner.child(key.suffix));
    if key == Key::SEALING {
        refuse_if_in_use(core, &name).await?;
    }
    let metadata = if key.outlives_core() {
        owner.unowned_metadata(&name, owner.labels())
    } else {
        owner.metadata(&name, owner.labels())
    };
    let value = hex::encode(core.shared.context.entropy.bytes::<32>());
    let immutable = key.outlives_core().then_some(true);
    create(core, Secret { metadata, immutable, data: data(&[(key.field.into(), value)].into()), ..Secret::default() })
        .await
}

/// The key is made before the volume and the HSS. If either is there, a key was lost, and a new one would hide that.
async fn refuse_if_in_use(core: &Core, secret: &str) -> Result<(), Failure> {
    let lost = |evidence, remedy| Err(Failure::SealingKeyLost { name: secret.into(), evidence, remedy });
    let (volume, hss) = (core.owner.child(suffix::REDIS), Role::Hss.name(&core.owner));
    let claim = core.api::<PersistentVolumeClaim>().get_opt(&volume).await;
    let claim = claim.map_err(Failure::of("get", "PersistentVolumeClaim", &volume))?;
    if claim.is_some_and(|claim| core.owner.owns(&claim.metadata)) {
        return lost(format!("PersistentVolumeClaim {volume}"), "delete the core and that claim");
    }
    let deployment =
        core.api_of(Kind::Deployment).get_opt(&hss).await.map_err(Failure::of("get", "Deployment", &hss))?;
    if deployment.is_some_and(|deployment| core.owner.owns(&deployment.metadata)) {
        return lost(format!("Deployment {hss}"), "delete the core and empty its Redis");
    }
    Ok(())
}

/// Makes or renews the certificates for Cx. The authorities are stored before anything that they signed.
pub async fn ensure_certificates(core: &Core) -> Result<(), Failure> {
    let now = core.shared.context.clock.now();
    let failed = |error| Failure::transient("make a certificate", error);
    let stored = CertificateSecret::get(core, suffix::CX_CA).await?;
    let authorities = Authorities::renewed(&stored.files, &core.owner.name, now).map_err(failed)?;
    stored.replace(core, "Opaque", &authorities.files()).await?;
    for (suffix, side) in [(suffix::CX_SERVER, Side::Server), (suffix::CX_CLIENT, Side::Client)] {
        let stored = CertificateSecret::get(core, suffix).await?;
        let files = authorities.leaf(side, &stored.files).map_err(failed)?;
        stored.replace(core, "kubernetes.io/tls", &files).await?;
    }
    Ok(())
}

/// A Secret of certificates, which may not exist yet.
struct CertificateSecret {
    name: String,
    secret: Option<Secret>,
    files: Files,
}

impl CertificateSecret {
    async fn get(core: &Core, suffix: &str) -> Result<Self, Failure> {
        let name = core.owner.child(suffix);
        match get(core, &name).await? {
            Some(secret) if !core.owner.owns(&secret.metadata) => Err(Failure::Foreign { kind: KIND, name }),
            secret => Ok(Self { files: secret.as_ref().map(files).unwrap_or_default(), name, secret }),
        }
    }

    async fn replace(self, core: &Core, type_: &str, files: &Files) -> Result<(), Failure> {
        let Self { name, secret, files: stored } = self;
        match secret {
            Some(_) if stored == *files => {}
            Some(secret) => {
                let renewed = Secret { data: data(files), ..secret };
                let written = core.api().replace(&name, &PostParams::default(), &renewed).await;
                written.map_err(Failure::of("update", KIND, &name))?;
                core.record_write("Renewed", KIND, &name);
            }
            None => {
                let metadata = core.owner.metadata(&name, core.owner.labels());
                create(core, Secret { metadata, type_: Some(type_.into()), data: data(files), ..Secret::default() })
                    .await?;
            }
        }
        Ok(())
    }
}

pub async fn value(core: &Core, source: &SecretKey) -> Result<Option<String>, Failure> {
    Ok(get(core, &source.name).await?.and_then(|secret| files(&secret).remove(&source.key)))
}

async fn get(core: &Core, name: &str) -> Result<Option<Secret>, Failure> {
    core.api().get_opt(name).await.map_err(Failure::of("get", KIND, name))
}

/// Unlike an apply, this fails if the Secret has appeared since it was looked for.
async fn create(core: &Core, secret: Secret) -> Result<Secret, Failure> {
    let name = secret.metadata.name.clone().unwrap_or_default();
    let created =
        core.api().create(&PostParams::default(), &secret).await.map_err(Failure::of("create", KIND, &name))?;
    core.record_write("Created", KIND, &name);
    Ok(created)
}

fn files(secret: &Secret) -> Files {
    let text =
        |(name, ByteString(bytes)): (&String, &ByteString)| Some((name.clone(), str::from_utf8(bytes).ok()?.into()));
    secret.data.iter().flatten().filter_map(text).collect()
}

fn data(files: &Files) -> Option<BTreeMap<String, ByteString>> {
    Some(files.iter().map(|(name, text)| (name.clone(), ByteString(text.clone().into()))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(uid: &str, key: &str, value: &str, format: &Format) -> Result<String, Failure> {
        let mut secret = Secret { data: data(&[(key.into(), value.into())].into()), ..Secret::default() };
        secret.metadata.uid = Some(uid.into());
        checked_fingerprint(&secret, &SecretKey { name: "s".into(), key: "k".into() }, format)
    }

    #[test]
    fn a_value_of_the_wrong_form_is_refused_and_not_quoted() {
        for (key, value, format) in [
            ("k", "hunter2", KEY),
            ("k", "hunter2\n", TOKEN),
            ("k", "hunter2@", PASSWORD),
            ("k", "hunter2:6379", URL),
            ("other", "hunter2", TOKEN),
        ] {
            let message = check("1", key, value, &format).unwrap_err().to_string();
            assert!(message.contains(format.expected) && !message.contains("hunter2"), "{message}");
        }
    }

    #[test]
    fn a_fingerprint_follows_the_value_and_is_salted() {
        let of = |uid, url| check(uid, "k", url, &URL).unwrap();
        assert_ne!(of("1", "redis://a"), of("1", "redis://b"));
        assert_ne!(of("1", "redis://a"), of("2", "redis://a"));
    }
}
