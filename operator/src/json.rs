//! Small tools for objects that are written as JSON.

use serde_json::Value;
use sha2::{Digest, Sha256};

/// Drops every field that is null, so that `"field": option` reads as "if there is one".
pub fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => {
            let present = fields.into_iter().filter(|(_, value)| !value.is_null());
            present.map(|(name, value)| (name, without_nulls(value))).collect()
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        scalar => scalar,
    }
}

/// Sixteen hex digits that change when the value does.
pub fn fingerprint(value: &Value) -> String {
    hex::encode(&Sha256::digest(value.to_string())[..8])
}
