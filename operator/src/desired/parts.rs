//! Short constructors for the small parts of `k8s_openapi` objects.

use k8s_openapi::api::core::v1::{ContainerPort, Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use crate::names::Labels;

pub fn default<T: Default>() -> T {
    T::default()
}

pub fn text(text: &str) -> Option<String> {
    Some(text.into())
}

pub fn texts(texts: &[&str]) -> Option<Vec<String>> {
    Some(texts.iter().map(ToString::to_string).collect())
}

pub fn selector(labels: Labels) -> LabelSelector {
    LabelSelector { match_labels: Some(labels), match_expressions: None }
}

pub fn container_port(name: &str, port: u16, protocol: &str) -> ContainerPort {
    ContainerPort { name: text(name), container_port: port.into(), protocol: text(protocol), ..default() }
}

/// It targets the container port of the same name.
pub fn service_port(name: &str, port: impl Into<i32>, protocol: &str) -> ServicePort {
    let target_port = Some(IntOrString::String(name.into()));
    ServicePort { name: text(name), port: port.into(), target_port, protocol: text(protocol), ..default() }
}

/// A ClusterIP Service with one TCP port.
pub fn cluster_ip_service(pods: Labels, name: &str, port: u16) -> Service {
    let ports = Some(vec![service_port(name, port, "TCP")]);
    let spec = ServiceSpec { type_: text("ClusterIP"), selector: Some(pods), ports, ..default() };
    Service { spec: Some(spec), ..default() }
}
