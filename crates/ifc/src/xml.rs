//! Criteria in the XML of TS 29.228 Annex E.

use ims_cx::service_point_trigger::Condition;
use ims_cx::{
    ApplicationServer, DefaultHandling, InitialFilterCriteria, NamedContent, ProfilePart, RegistrationType,
    ServicePointTrigger, SessionCase, TriggerPoint,
};
use roxmltree::{Document, Node, ParsingOptions};

use crate::check::ProfileCheck;
use crate::error::{IfcError, quoted};

const MAX_BYTES: usize = 256 << 10;
const MAX_NODES: u32 = 50_000;

/// Reads and checks the criteria of one service profile, and gives them in order of priority.
///
/// The root is an `IMSSubscription` with one profile, a `ServiceProfile` or one `InitialFilterCriteria`.
pub fn from_xml(text: &str) -> Result<Vec<InitialFilterCriteria>, IfcError> {
    if text.len() > MAX_BYTES {
        return Err(IfcError::new(format_args!("the XML is longer than {MAX_BYTES} bytes")));
    }
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text.trim_end(), options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => IfcError::new("the XML has a DTD, which is not allowed"),
        error => IfcError::new(format_args!("the XML cannot be read: {error}")).at(error.pos().row, error.pos().col),
    })?;
    let root = Element(document.root_element());
    let elements = match root.name() {
        "IMSSubscription" => criteria_of(root.required("ServiceProfile")?)?,
        "ServiceProfile" => criteria_of(root)?,
        "InitialFilterCriteria" => vec![root],
        _ => return Err(root.invalid("is not IMSSubscription, ServiceProfile or InitialFilterCriteria")),
    };
    let (mut profile, mut criteria) = (ProfileCheck::default(), Vec::new());
    for element in elements {
        let criterion = criterion(element)?;
        profile.add(&criterion).map_err(|invalid| element.locate(invalid))?;
        criteria.push(criterion);
    }
    criteria.sort_by_key(|criterion| criterion.priority);
    Ok(criteria)
}

fn criteria_of<'a>(profile: Element<'a>) -> Result<Vec<Element<'a>>, IfcError> {
    profile.holds_only(&["PublicIdentity", "CoreNetworkServicesAuthorization", "InitialFilterCriteria"])?;
    // Ignoring a shared iFC set would silently take services from the user.
    if let Some(shared) = profile.extensions("SharedIFCSetID").next() {
        return Err(shared.invalid("is not supported: write the set's criteria into the profile"));
    }
    Ok(profile.all("InitialFilterCriteria").collect())
}

fn criterion(element: Element<'_>) -> Result<InitialFilterCriteria, IfcError> {
    element.holds_only(&["Priority", "TriggerPoint", "ApplicationServer", "ProfilePartIndicator"])?;
    let part = element.optional("ProfilePartIndicator")?;
    let part = part.map(|part| part.one_of(&[ProfilePart::Registered, ProfilePart::Unregistered])).transpose()?;
    Ok(InitialFilterCriteria {
        priority: element.required("Priority")?.number()?,
        trigger_point: element.optional("TriggerPoint")?.map(trigger_point).transpose()?,
        application_server: Some(server(element.required("ApplicationServer")?)?),
        profile_part: part.unwrap_or(ProfilePart::Common).into(),
    })
}

fn server(element: Element<'_>) -> Result<ApplicationServer, IfcError> {
    use DefaultHandling::{SessionContinued, SessionTerminated};
    element.holds_only(&["ServerName", "DefaultHandling", "ServiceInfo"])?;
    let handling = element.optional("DefaultHandling")?;
    let handling = handling.map(|handling| handling.one_of(&[SessionContinued, SessionTerminated])).transpose()?;
    Ok(ApplicationServer {
        server_name: element.required("ServerName")?.text()?,
        default_handling: handling.unwrap_or(SessionContinued).into(),
        service_info: element.optional("ServiceInfo")?.map(Element::text).transpose()?.unwrap_or_default(),
        include_register_request: element.extensions("IncludeRegisterRequest").next().is_some(),
        include_register_response: element.extensions("IncludeRegisterResponse").next().is_some(),
    })
}

fn trigger_point(element: Element<'_>) -> Result<TriggerPoint, IfcError> {
    element.holds_only(&["ConditionTypeCNF", "SPT"])?;
    Ok(TriggerPoint {
        conjunctive: element.required("ConditionTypeCNF")?.boolean()?,
        triggers: element.all("SPT").map(trigger).collect::<Result<_, _>>()?,
    })
}

fn trigger(element: Element<'_>) -> Result<ServicePointTrigger, IfcError> {
    use RegistrationType::{DeRegistration, InitialRegistration, ReRegistration};
    use SessionCase::{
        Originating, OriginatingCdiv, OriginatingUnregistered, TerminatingRegistered, TerminatingUnregistered,
    };
    let cases = [Originating, TerminatingRegistered, TerminatingUnregistered, OriginatingUnregistered, OriginatingCdiv];
    let mut conditions = Vec::new();
    for child in element.children() {
        conditions.push(match child.name() {
            "RequestURI" => Condition::RequestUri(child.text()?),
            "Method" => Condition::Method(child.text()?),
            "SIPHeader" => Condition::SipHeader(named_content(child, "Header")?),
            "SessionCase" => Condition::SessionCase(child.one_of(&cases)?.into()),
            "SessionDescription" => Condition::SessionDescription(named_content(child, "Line")?),
            "ConditionNegated" | "Group" | "Extension" => continue,
            _ => return Err(child.invalid("does not belong in <SPT>")),
        });
    }
    if conditions.len() != 1 {
        return Err(
            element.invalid("needs exactly one of RequestURI, Method, SIPHeader, SessionCase and SessionDescription")
        );
    }
    let kind = |kind: Element<'_>| kind.one_of(&[InitialRegistration, ReRegistration, DeRegistration]).map(i32::from);
    let mut kinds: Vec<i32> = element.extensions("RegistrationType").map(kind).collect::<Result<_, _>>()?;
    kinds.sort_unstable();
    kinds.dedup();
    Ok(ServicePointTrigger {
        negated: element.optional("ConditionNegated")?.map(Element::boolean).transpose()?.unwrap_or(false),
        groups: element.all("Group").map(Element::number).collect::<Result<_, _>>()?,
        condition: conditions.pop(),
        registration_types: kinds,
    })
}

fn named_content(element: Element<'_>, name: &'static str) -> Result<NamedContent, IfcError> {
    element.holds_only(&[name, "Content"])?;
    Ok(NamedContent {
        name: element.required(name)?.text()?,
        content: element.optional("Content")?.map(Element::text).transpose()?,
    })
}

#[derive(Clone, Copy)]
struct Element<'a>(Node<'a, 'a>);

impl<'a> Element<'a> {
    fn name(self) -> &'a str {
        self.0.tag_name().name()
    }

    /// The schema lets vendors add elements of other namespaces anywhere, and those are passed over.
    fn children(self) -> impl Iterator<Item = Self> {
        let namespace = self.0.tag_name().namespace();
        self.0.children().filter(move |node| node.is_element() && node.tag_name().namespace() == namespace).map(Self)
    }

    fn all(self, name: &'static str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.name() == name)
    }

    /// What later releases added is inside `Extension`.
    fn extensions(self, name: &'static str) -> impl Iterator<Item = Self> {
        self.all("Extension").flat_map(move |extension| extension.all(name))
    }

    fn optional(self, name: &'static str) -> Result<Option<Self>, IfcError> {
        match self.all(name).nth(1) {
            Some(second) => Err(second.invalid(&format!("may appear only once in <{}>", self.name()))),
            None => Ok(self.all(name).next()),
        }
    }

    fn required(self, name: &'static str) -> Result<Self, IfcError> {
        self.optional(name)?.ok_or_else(|| self.invalid(&format!("has no <{name}>")))
    }

    /// A misspelt `TriggerPoint` would otherwise send every request to the server.
    fn holds_only(self, known: &[&str]) -> Result<(), IfcError> {
        match self.children().find(|child| child.name() != "Extension" && !known.contains(&child.name())) {
            Some(stray) => Err(stray.invalid(&format!("does not belong in <{}>", self.name()))),
            None => Ok(()),
        }
    }

    fn text(self) -> Result<String, IfcError> {
        if self.0.children().any(|node| node.is_element()) {
            return Err(self.invalid("holds an element where text belongs"));
        }
        let text: String = self.0.children().filter(Node::is_text).filter_map(|node| node.text()).collect();
        Ok(text.trim().to_owned())
    }

    fn number(self) -> Result<u32, IfcError> {
        let text = self.text()?;
        text.parse().map_err(|_| self.invalid(&format!("is {}, not a number from 0 up", quoted(&text))))
    }

    fn boolean(self) -> Result<bool, IfcError> {
        match self.text()?.as_str() {
            "0" | "false" => Ok(false),
            "1" | "true" => Ok(true),
            other => Err(self.invalid(&format!("is {}, not 0 or 1", quoted(other)))),
        }
    }

    /// The schema numbers the values of an enumeration from 0.
    fn one_of<T: Copy>(self, values: &[T]) -> Result<T, IfcError> {
        let number = self.number()?;
        let value = values.get(number as usize).copied();
        value.ok_or_else(|| self.invalid(&format!("is {number}, not a number from 0 to {}", values.len() - 1)))
    }

    fn invalid(self, what: &str) -> IfcError {
        self.locate(IfcError::new(format_args!("<{:.60}> {what}", self.name())))
    }

    fn locate(self, invalid: IfcError) -> IfcError {
        let position = self.0.document().text_pos_at(self.0.range().start);
        invalid.at(position.row, position.col)
    }
}
