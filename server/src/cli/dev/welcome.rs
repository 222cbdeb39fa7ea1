//! Tells the user where a local cluster is and what to try on it.

use std::env;
use std::ffi::OsStr;

use anyhow::Result;
use flotilla_proto::admin::Identity;
use serde_json::json;

use super::certificates;
use super::form::Member;
use super::plan::Plan;
use crate::cli::escape;
use crate::cli::options::{Common, DEFAULT_ADDRESS, ENDPOINT_VARIABLE};
use crate::cli::output::columns;

const SUGGESTIONS: [&str; 5] =
    ["put greeting hello", "get greeting", "range split m", "range list", "status"];

pub fn print(plan: &Plan, members: &[Member], common: &Common) -> Result<()> {
    let node_json = |Member { identity, pid }: &Member| {
        let Identity { node_id, address, raw_address, .. } = identity;
        json!({"id": node_id, "address": address, "raw_address": raw_address, "pid": pid})
    };
    let nodes: Vec<_> = members.iter().map(node_json).collect();
    common.print(
        &json!({"dir": plan.dir.to_string_lossy(), "nodes": nodes}),
        &escape::message(&text(plan, members)),
    )
}

fn text(plan: &Plan, members: &[Member]) -> String {
    let row = |Member { identity, pid }: &Member| {
        [
            identity.node_id.to_string(),
            identity.address.clone(),
            identity.raw_address.clone(),
            pid.to_string(),
        ]
    };
    let nodes = columns(["NODE", "ADDRESS", "RAW ADDRESS", "PID"], members.iter().map(row));
    let endpoint = plan.nodes[0].address.to_string();
    let is_default = endpoint == DEFAULT_ADDRESS && env::var_os(ENDPOINT_VARIABLE).is_none();
    let option: &[&str] = if is_default { &[] } else { &["--endpoint", &endpoint] };
    let tls = plan.certificates.iter().flat_map(|it| certificates::flags(&it.admin));
    let options: Vec<_> = option.iter().map(OsStr::new).chain(tls).collect();
    let commands =
        SUGGESTIONS.map(|words| shell_line(plan, words.split(' ').map(OsStr::new).chain(options.clone())));
    format!(
        "Flotilla is running, with its data and logs in {dir}\n\n\
         {nodes}\n\n\
         TiKV raw clients connect to a raw address, and transactional ones to the other.\n\
         Try these in another terminal:\n\n  \
         {commands}\n\n\
         Ctrl-C stops the cluster and keeps its data.",
        dir = plan.dir.display(),
        commands = commands.join("\n  "),
    )
}

/// A call of this executable that can be pasted into a shell in any folder.
pub fn shell_line(plan: &Plan, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    arguments
        .into_iter()
        .fold(quoted(plan.executable.as_ref()), |line, word| line + " " + &quoted(word.as_ref()))
}

fn quoted(word: &OsStr) -> String {
    let word = word.to_string_lossy();
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:,".contains(c));
    if is_plain { word.into_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_words_that_a_shell_would_change_are_quoted() {
        assert_eq!(quoted("/opt/bin/flotilla".as_ref()), "/opt/bin/flotilla");
        assert_eq!(quoted("/Ann's $files/flotilla".as_ref()), r"'/Ann'\''s $files/flotilla'");
    }
}
