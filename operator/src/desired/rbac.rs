//! The only right that a core's pods have in the API server: the CSCFs may watch their directory.

use k8s_openapi::api::core::v1::ServiceAccount;
use k8s_openapi::api::rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject};

use super::parts::{default, text, texts};
use super::{Input, Object};
use crate::names::suffix;

pub fn directory_reader(Input { owner, .. }: &Input) -> [Object; 3] {
    let name = || owner.child(suffix::CSCF);
    let rule = PolicyRule {
        api_groups: texts(&[""]),
        resources: texts(&["configmaps"]),
        resource_names: Some(vec![owner.child(suffix::DIRECTORY)]),
        verbs: vec!["list".into(), "watch".into()],
        ..default()
    };
    let role_ref = RoleRef { api_group: "rbac.authorization.k8s.io".into(), kind: "Role".into(), name: name() };
    let subject =
        Subject { kind: "ServiceAccount".into(), name: name(), namespace: text(&owner.namespace), ..default() };
    let subjects = Some(vec![subject]);
    [
        Object::new(owner, name(), owner.labels(), ServiceAccount::default()),
        Object::new(owner, name(), owner.labels(), Role { rules: Some(vec![rule]), ..default() }),
        Object::new(owner, name(), owner.labels(), RoleBinding { role_ref, subjects, ..default() }),
    ]
}
