//! What the criteria of one service profile must satisfy, whichever form they came in.

use std::collections::BTreeSet;

use ims_cx::service_point_trigger::Condition;
use ims_cx::{ApplicationServer, InitialFilterCriteria, ServicePointTrigger};
use ims_sip::{Method, Scheme, Uri};

use crate::error::{IfcError, quoted};
use crate::pattern::{self, Kind};

const MAX_CRITERIA: usize = 32;
/// In one criterion. A trigger counts once for each of its groups, as it does when written as YAML.
const MAX_TRIGGERS: usize = 64;
/// In the whole profile, counted in the same way. Each may be run against one request.
const MAX_PATTERNS: usize = 128;
const MAX_SERVER_NAME: usize = 256;
const MAX_SERVICE_INFO: usize = 4096;
const MAX_METHOD: usize = 32;

/// Checks the criteria of one service profile.
pub fn check(criteria: &[InitialFilterCriteria]) -> Result<(), IfcError> {
    let mut profile = ProfileCheck::default();
    criteria.iter().try_for_each(|criterion| profile.add(criterion))
}

/// Checks one profile's criteria in turn, and counts them against the profile's limits.
#[derive(Default)]
pub(crate) struct ProfileCheck {
    priorities: BTreeSet<u32>,
    patterns: usize,
}

impl ProfileCheck {
    pub(crate) fn add(&mut self, criterion: &InitialFilterCriteria) -> Result<(), IfcError> {
        let priority = criterion.priority;
        if self.priorities.len() == MAX_CRITERIA {
            return Err(IfcError::new(format_args!("a profile has at most {MAX_CRITERIA} criteria")));
        }
        // TS 29.228 §B.2.2: the priority alone gives the order.
        if !self.priorities.insert(priority) {
            return Err(IfcError::new(format_args!("two criteria have the priority {priority}")));
        }
        self.add_parts(criterion)
            .map_err(|cause| IfcError::new(format_args!("the criterion with priority {priority}: {cause}")))
    }

    fn add_parts(&mut self, criterion: &InitialFilterCriteria) -> Result<(), IfcError> {
        check_server(criterion.application_server.as_ref().ok_or_else(|| IfcError::new("it names no server"))?)?;
        let Some(point) = &criterion.trigger_point else { return Ok(()) };
        if point.triggers.is_empty() {
            return Err(IfcError::new("its trigger point has no trigger"));
        }
        if point.triggers.iter().map(|trigger| trigger.groups.len()).sum::<usize>() > MAX_TRIGGERS {
            return Err(IfcError::new(format_args!("it has more than {MAX_TRIGGERS} triggers")));
        }
        point.triggers.iter().try_for_each(|trigger| self.add_trigger(trigger))
    }

    fn add_trigger(&mut self, trigger: &ServicePointTrigger) -> Result<(), IfcError> {
        if trigger.groups.is_empty() {
            return Err(IfcError::new("a trigger is in no group"));
        }
        let mut add_pattern = |kind, text: &str| {
            self.patterns += trigger.groups.len();
            if self.patterns > MAX_PATTERNS {
                return Err(IfcError::new(format_args!("a profile has at most {MAX_PATTERNS} patterns")));
            }
            pattern::compiled(kind, text).map(drop)
        };
        match trigger.condition.as_ref().ok_or_else(|| IfcError::new("a trigger has no condition"))? {
            Condition::RequestUri(text) => add_pattern(Kind::Content, text),
            Condition::Method(method) if method.len() > MAX_METHOD || method.parse::<Method>().is_err() => {
                Err(IfcError::new(format_args!("{} is not a SIP method", quoted(method))))
            }
            Condition::Method(_) | Condition::SessionCase(_) => Ok(()),
            Condition::SipHeader(named) | Condition::SessionDescription(named) => {
                if named.name.is_empty() {
                    return Err(IfcError::new("a trigger names no header or SDP line"));
                }
                add_pattern(Kind::Name, &named.name)?;
                named.content.iter().try_for_each(|content| add_pattern(Kind::Content, content))
            }
        }
    }
}

fn check_server(server: &ApplicationServer) -> Result<(), IfcError> {
    let name = &server.server_name;
    if name.len() > MAX_SERVER_NAME {
        return Err(IfcError::new(format_args!("the server's name is longer than {MAX_SERVER_NAME} bytes")));
    }
    if !Uri::parse(name).is_ok_and(|uri| matches!(uri.scheme(), Scheme::Sip | Scheme::Sips)) {
        return Err(IfcError::new(format_args!("the server {} is not a SIP URI such as sip:as.example", quoted(name))));
    }
    if server.service_info.len() > MAX_SERVICE_INFO {
        return Err(IfcError::new(format_args!("the service information is longer than {MAX_SERVICE_INFO} bytes")));
    }
    // It travels as the text of an XML element (TS 24.229 §7.6), where these have no escape.
    if server.service_info.chars().any(|c| c.is_control() && !matches!(c, '\t' | '\r' | '\n')) {
        return Err(IfcError::new("the service information holds a control character"));
    }
    Ok(())
}
