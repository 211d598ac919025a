//! A subscription without its secrets, as the admin API shows it and an export writes it.

use std::collections::BTreeMap;
use std::fmt;

use ims_cx::{AuthenticationScheme, DigestAlgorithm};
use ims_ifc::IfcSpec;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::subscription::{self, Subscription};

/// A subscription, without its secrets.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Subscriber {
    /// The user's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A short number. `sip:EXTENSION@DOMAIN` is among the public identities.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extension: Option<String>,
    /// The first one names the subscriber.
    pub private_identities: Vec<PrivateIdentity>,
    pub implicit_sets: Vec<ImplicitSet>,
    /// What an S-CSCF needs to serve the subscriber. Absent if any will do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capabilities: Option<Capabilities>,
    /// Where the subscriber may register, besides the home network. Absent if anywhere.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub visited_networks: Vec<String>,
    /// The service profiles by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub profiles: BTreeMap<String, Profile>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Profile {
    /// The initial filter criteria in order of priority, with the keys that they have in a YAML file.
    #[schema(value_type = Vec<Object>)]
    pub criteria: Vec<IfcSpec>,
}

/// A private identity and how it authenticates.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PrivateIdentity {
    pub impi: String,
    /// The schemes that it has credentials for, the strongest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub schemes: Vec<Scheme>,
    /// AKA: the AMF in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amf: Option<String>,
    /// AKA: the last sequence number issued, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sqn: Option<String>,
    /// SIP Digest: `sha-256` or `md5`, if only one is offered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    /// GIBA: the address or prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<String>,
    /// GIBA: the packet core sets and clears the address.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ip_dynamic: bool,
    /// NASS-IMS bundled: the line identifiers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub line_id: Vec<String>,
}

/// Public identities that register and deregister together.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ImplicitSet {
    /// The first is the default public identity.
    pub public_identities: Vec<PublicIdentity>,
    /// The private identities that may register the set. Absent if all may.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub private_identities: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PublicIdentity {
    /// A URI, or a wildcard with a regular expression between two `!`.
    pub impu: String,
    /// The identity may be used to register and for nothing else.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub barred: bool,
    /// The name of its service profile. Absent for the one named `default`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
}

/// S-CSCF capabilities. The operator gives the numbers their meaning.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Capabilities {
    pub mandatory: Vec<u32>,
    pub optional: Vec<u32>,
}

/// An authentication scheme.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    Aka,
    Digest,
    Nass,
    Giba,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Aka => "AKA",
            Self::Digest => "Digest",
            Self::Nass => "NASS",
            Self::Giba => "GIBA",
        })
    }
}

pub fn subscriber(subscription: &Subscription) -> Subscriber {
    Subscriber {
        name: non_empty(&subscription.name),
        extension: non_empty(&subscription.extension),
        private_identities: subscription.private_identities.iter().map(private_identity).collect(),
        implicit_sets: subscription.implicit_sets.iter().map(implicit_set).collect(),
        capabilities: subscription.capabilities.as_ref().map(|capabilities| Capabilities {
            mandatory: capabilities.mandatory.clone(),
            optional: capabilities.optional.clone(),
        }),
        visited_networks: subscription.visited_networks.clone(),
        profiles: subscription.profiles.iter().map(profile).collect(),
    }
}

fn profile(profile: &subscription::Profile) -> (String, Profile) {
    (profile.name.clone(), Profile { criteria: profile.criteria.iter().map(Into::into).collect() })
}

fn private_identity(private: &subscription::PrivateIdentity) -> PrivateIdentity {
    let aka = private.aka.as_ref();
    PrivateIdentity {
        impi: private.impi.clone(),
        schemes: private.schemes().filter_map(scheme).collect(),
        amf: aka.and_then(|aka| aka.amf().ok()).map(|amf| amf.to_string()),
        sqn: aka.and_then(|aka| aka.sqn().ok()).map(|sqn| sqn.to_string()),
        digest: private.digest.as_ref().and_then(|digest| match digest.only() {
            DigestAlgorithm::Unspecified => None,
            DigestAlgorithm::Md5 => Some("md5".to_owned()),
            DigestAlgorithm::Sha256 => Some("sha-256".to_owned()),
        }),
        ip: non_empty(&private.giba_address),
        ip_dynamic: private.giba_dynamic,
        line_id: private.line_identifiers.clone(),
    }
}

fn implicit_set(set: &subscription::ImplicitSet) -> ImplicitSet {
    let public_identities = set.public_identities.iter().map(|public| PublicIdentity {
        impu: public.impu.clone(),
        barred: public.barred,
        profile: non_empty(&public.profile),
    });
    ImplicitSet { public_identities: public_identities.collect(), private_identities: set.private_identities.clone() }
}

pub fn scheme(scheme: AuthenticationScheme) -> Option<Scheme> {
    match scheme {
        AuthenticationScheme::Unknown => None,
        AuthenticationScheme::Aka => Some(Scheme::Aka),
        AuthenticationScheme::Digest => Some(Scheme::Digest),
        AuthenticationScheme::Giba => Some(Scheme::Giba),
        AuthenticationScheme::NassBundled => Some(Scheme::Nass),
    }
}

fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}
