//! An iFC in the form of YAML and JSON files: groups are nested lists, and enumerations have names.

use std::collections::BTreeMap;

use ims_cx::service_point_trigger::Condition;
use ims_cx::{
    ApplicationServer, DefaultHandling, InitialFilterCriteria, NamedContent, ProfilePart, RegistrationType,
    ServicePointTrigger, SessionCase, TriggerPoint,
};
use serde::{Deserialize, Serialize};

use crate::error::IfcError;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct IfcSpec {
    priority: u32,
    server: String,
    #[serde(default, skip_serializing_if = "is_default")]
    default_handling: Handling,
    #[serde(default, skip_serializing_if = "is_default")]
    service_info: String,
    #[serde(default, skip_serializing_if = "is_default")]
    include_register_request: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    include_register_response: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    profile_part: Part,
    /// Conjunctive normal form: one trigger of every list.
    #[serde(default, skip_serializing_if = "is_default")]
    all_of: Option<Vec<Vec<Trigger>>>,
    /// Disjunctive normal form: every trigger of one list.
    #[serde(default, skip_serializing_if = "is_default")]
    any_of: Option<Vec<Vec<Trigger>>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Trigger {
    #[serde(skip_serializing_if = "is_default")]
    method: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    registration: Vec<Registration>,
    #[serde(skip_serializing_if = "is_default")]
    request_uri: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    header: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    sdp: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    content: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    session_case: Option<Case>,
    #[serde(skip_serializing_if = "is_default")]
    negated: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Gives the values of a Cx enumeration their written names. The first is the default.
macro_rules! names {
    ($spec:ident for $cx:ident { $($name:ident = $value:ident),+ $(,)? }) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
        #[serde(rename_all = "snake_case")]
        enum $spec {
            #[default]
            $($name),+
        }

        impl From<$spec> for i32 {
            fn from(spec: $spec) -> Self {
                match spec { $($spec::$name => $cx::$value.into()),+ }
            }
        }

        impl From<$cx> for $spec {
            fn from(value: $cx) -> Self {
                match value { $($cx::$value => Self::$name),+ }
            }
        }
    };
}

names!(Handling for DefaultHandling { Continue = SessionContinued, Terminate = SessionTerminated });
names!(Part for ProfilePart { Common = Common, Registered = Registered, Unregistered = Unregistered });
names!(Registration for RegistrationType {
    Initial = InitialRegistration,
    Refresh = ReRegistration,
    Deregistration = DeRegistration,
});
names!(Case for SessionCase {
    Originating = Originating,
    TerminatingRegistered = TerminatingRegistered,
    TerminatingUnregistered = TerminatingUnregistered,
    OriginatingUnregistered = OriginatingUnregistered,
    OriginatingCdiv = OriginatingCdiv,
});

/// Rejects contradictory fields. Limits are left to [`check`](crate::check), which sees the whole profile.
impl TryFrom<IfcSpec> for InitialFilterCriteria {
    type Error = IfcError;

    fn try_from(spec: IfcSpec) -> Result<Self, IfcError> {
        let priority = spec.priority;
        let trigger_point = match (spec.all_of, spec.any_of) {
            (None, None) => Ok(None),
            (Some(groups), None) => trigger_point(true, groups).map(Some),
            (None, Some(groups)) => trigger_point(false, groups).map(Some),
            (Some(_), Some(_)) => Err("give all_of or any_of, not both"),
        };
        Ok(Self {
            priority,
            trigger_point: trigger_point
                .map_err(|cause| IfcError::new(format_args!("the criterion with priority {priority}: {cause}")))?,
            application_server: Some(ApplicationServer {
                server_name: spec.server,
                default_handling: spec.default_handling.into(),
                service_info: spec.service_info,
                include_register_request: spec.include_register_request,
                include_register_response: spec.include_register_response,
            }),
            profile_part: spec.profile_part.into(),
        })
    }
}

fn trigger_point(conjunctive: bool, groups: Vec<Vec<Trigger>>) -> Result<TriggerPoint, &'static str> {
    if groups.is_empty() || groups.iter().any(Vec::is_empty) {
        return Err("a list of triggers is empty; to match every request, leave out all_of and any_of");
    }
    let numbered = (0..).zip(groups).flat_map(|(group, triggers)| triggers.into_iter().map(move |t| t.in_group(group)));
    Ok(TriggerPoint { conjunctive, triggers: numbered.collect::<Result<_, _>>()? })
}

fn is_register(method: &str) -> bool {
    method.eq_ignore_ascii_case("REGISTER")
}

impl Trigger {
    fn in_group(self, group: u32) -> Result<ServicePointTrigger, &'static str> {
        if self.content.is_some() && self.header.is_none() && self.sdp.is_none() {
            return Err("content goes with header or sdp");
        }
        if !self.registration.is_empty() && !self.method.as_deref().is_some_and(is_register) {
            return Err("registration goes with the method REGISTER");
        }
        let named = |name| NamedContent { name, content: self.content.clone() };
        let given = [
            self.method.map(Condition::Method),
            self.request_uri.map(Condition::RequestUri),
            self.header.map(named).map(Condition::SipHeader),
            self.sdp.map(named).map(Condition::SessionDescription),
            self.session_case.map(|case| Condition::SessionCase(case.into())),
        ];
        let mut given = given.into_iter().flatten();
        let (condition @ Some(_), None) = (given.next(), given.next()) else {
            return Err("a trigger has exactly one of method, request_uri, header, sdp and session_case");
        };
        let registration_types = self.registration.into_iter().map(i32::from).collect();
        Ok(ServicePointTrigger { negated: self.negated, groups: vec![group], condition, registration_types })
    }
}

impl From<&InitialFilterCriteria> for IfcSpec {
    fn from(criterion: &InitialFilterCriteria) -> Self {
        let server = criterion.application_server.clone().unwrap_or_default();
        let form = |conjunctive| criterion.trigger_point.as_ref().filter(|p| p.conjunctive == conjunctive).map(groups);
        Self {
            priority: criterion.priority,
            default_handling: server.default_handling().into(),
            server: server.server_name,
            service_info: server.service_info,
            include_register_request: server.include_register_request,
            include_register_response: server.include_register_response,
            profile_part: criterion.profile_part().into(),
            all_of: form(true),
            any_of: form(false),
        }
    }
}

/// A trigger that is in several groups is written in each.
fn groups(point: &TriggerPoint) -> Vec<Vec<Trigger>> {
    let mut groups = BTreeMap::<u32, Vec<Trigger>>::new();
    for trigger in &point.triggers {
        for group in &trigger.groups {
            groups.entry(*group).or_default().push(trigger.into());
        }
    }
    groups.into_values().collect()
}

impl From<&ServicePointTrigger> for Trigger {
    fn from(trigger: &ServicePointTrigger) -> Self {
        let bare = Self { negated: trigger.negated, ..Self::default() };
        match trigger.condition.clone() {
            Some(Condition::Method(method)) => {
                // Beside any other method they are ignored (TS 29.228 §B.2.3).
                let kinds = trigger.registration_types().filter(|_| is_register(&method));
                Self { registration: kinds.map(Registration::from).collect(), method: Some(method), ..bare }
            }
            Some(Condition::RequestUri(pattern)) => Self { request_uri: Some(pattern), ..bare },
            Some(Condition::SipHeader(named)) => Self { header: Some(named.name), content: named.content, ..bare },
            Some(Condition::SessionDescription(named)) => {
                Self { sdp: Some(named.name), content: named.content, ..bare }
            }
            Some(Condition::SessionCase(case)) => {
                Self { session_case: SessionCase::try_from(case).ok().map(Case::from), ..bare }
            }
            None => bare,
        }
    }
}
