//! The regular expressions in iFCs: limits on their cost, and a cache of the compiled ones.
//!
//! The engine never backtracks, so a search costs at most the compiled size times the length of the text.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;
use regex::bytes::{Regex, RegexBuilder};

use crate::error::{IfcError, quoted};

const MAX_LENGTH: usize = 256;
const MAX_COMPILED_BYTES: usize = 32 << 10;
/// What one thread may keep to speed up the searches for one pattern.
const MAX_SEARCH_BYTES: usize = 64 << 10;
const MAX_NESTING: u32 = 32;
/// For each kind. Subscribers share a few profiles, so this is seldom reached.
const MAX_CACHED: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// Found anywhere in the text, as `regexec` would find it.
    Content,
    /// Covers a whole name, in any case: `To` does not name `Refer-To`.
    Name,
}

type Cache = RwLock<HashMap<String, Arc<Regex>>>;

static CACHES: LazyLock<[Cache; 2]> = LazyLock::new(Default::default);

pub(crate) fn compiled(kind: Kind, pattern: &str) -> Result<Arc<Regex>, IfcError> {
    let cache = &CACHES[kind as usize];
    if let Some(regex) = cache.read().get(pattern) {
        return Ok(regex.clone());
    }
    let regex = Arc::new(compile(kind, pattern)?);
    let mut cache = cache.write();
    if cache.len() >= MAX_CACHED {
        // The order of a hash map is arbitrary, so this drops a random half.
        let mut keep = false;
        cache.retain(|_, _| {
            keep = !keep;
            keep
        });
    }
    cache.insert(pattern.to_owned(), regex.clone());
    Ok(regex)
}

fn compile(kind: Kind, pattern: &str) -> Result<Regex, IfcError> {
    let refused = |why: &str| IfcError::new(format_args!("the pattern {} {why}", quoted(pattern)));
    if pattern.len() > MAX_LENGTH {
        return Err(refused(&format!("is longer than {MAX_LENGTH} bytes")));
    }
    let build = |text: &str| {
        RegexBuilder::new(text)
            .unicode(false)
            .case_insensitive(matches!(kind, Kind::Name))
            .size_limit(MAX_COMPILED_BYTES)
            .dfa_size_limit(MAX_SEARCH_BYTES)
            .nest_limit(MAX_NESTING)
            .build()
            .map_err(|error| match error {
                regex::Error::CompiledTooBig(_) => {
                    refused(&format!("compiles to more than {MAX_COMPILED_BYTES} bytes: use smaller counts in {{}}"))
                }
                // Only the last line has the cause. The others repeat the pattern.
                error => {
                    let text = error.to_string();
                    let cause = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
                    refused(&format!("is not a regular expression: {cause}"))
                }
            })
    };
    // A name is compiled bare first, or `a)|(b` would pass by pairing with the brackets around it.
    let bare = build(pattern)?;
    match kind {
        Kind::Content => Ok(bare),
        Kind::Name => build(&format!("^(?:{pattern})$")),
    }
}
