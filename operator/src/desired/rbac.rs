//! The only right that a core's pods have in the API server: the CSCFs may watch their directory.

use serde_json::json;

use super::{Input, Kind, Object};
use crate::names::suffix;

pub fn directory_reader(Input { owner, .. }: &Input) -> [Object; 3] {
    let name = owner.child(suffix::CSCF);
    let object = |kind, fields| Object::new(owner, kind, name.clone(), owner.labels(), fields);
    let rule = json!({
        "apiGroups": [""],
        "resources": ["configmaps"],
        "resourceNames": [owner.child(suffix::DIRECTORY)],
        "verbs": ["list", "watch"],
    });
    let binding = json!({
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name},
        "subjects": [{"kind": "ServiceAccount", "name": name, "namespace": owner.namespace}],
    });
    [
        object(Kind::ServiceAccount, json!({})),
        object(Kind::Role, json!({"rules": [rule]})),
        object(Kind::RoleBinding, binding),
    ]
}
