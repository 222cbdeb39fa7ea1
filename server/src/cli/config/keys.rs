//! What can be configured, as derived from the flags of `flotilla start`.

use std::error::Error;
use std::ffi::{OsStr, OsString};

use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::{Arg, Command, CommandFactory};
use flotilla_placement::SETTINGS;

use crate::cli::Cli;

/// The key that names the file, and so cannot be in it.
pub const FILE_KEY: &str = "config";
/// Flags that `start` accepts and that say nothing about a node.
const OTHER_FLAGS: [&str; 3] = ["endpoint", "json", "help"];

/// The least [`likeness`] that is worth a suggestion.
const ALIKE: f64 = 0.6;

pub struct Key {
    /// As it is written in the file.
    pub name: String,
    pub arg: Arg,
}

pub fn all() -> Vec<Key> {
    let mut cli = Cli::command();
    cli.build();
    let args = cli.find_subcommand("start").into_iter().flat_map(Command::get_arguments);
    let key = |arg: &Arg| Some(Key { name: arg.get_long()?.replace('-', "_"), arg: arg.clone() });
    args.filter(|arg| !arg.is_hide_set())
        .filter_map(key)
        .filter(|key| !OTHER_FLAGS.contains(&&*key.name))
        .collect()
}

/// The variables that configure a node.
pub fn variables() -> Vec<String> {
    all().iter().map(Key::variable).collect()
}

impl Key {
    pub fn flag(&self) -> String {
        format!("--{}", self.name.replace('_', "-"))
    }

    pub fn variable(&self) -> String {
        format!("FLOTILLA_{}", self.name.to_uppercase())
    }

    pub fn is_list(&self) -> bool {
        self.arg.get_value_delimiter().is_some()
    }

    pub fn is_path(&self) -> bool {
        matches!(self.arg.get_value_names(), Some([name]) if ["FILE", "DIR"].contains(&name.as_str()))
    }

    fn is_verbatim(&self) -> bool {
        self.is_path() || matches!(self.arg.get_value_names(), Some([name]) if name == "NAME")
    }

    pub fn meaning_if_unset(&self) -> String {
        let help = self.arg.get_help().map(ToString::to_string).unwrap_or_default();
        help.split_once("[default: ").map_or("none", |(_, rest)| rest.trim_end_matches(']')).to_owned()
    }

    /// Checks a value from outside the command line. Returns it as the flag would be given it.
    pub fn check(&self, value: &OsStr) -> Result<OsString, String> {
        if !self.arg.get_action().takes_values() {
            let is_on = BoolishValueParser::new().parse_ref(&Command::new(""), None, value);
            return is_on
                .map(|is_on| is_on.to_string().into())
                .map_err(|_| "it must be true or false".into());
        }
        let text = value.to_string_lossy();
        if let Some(sign) = text.chars().next().filter(|sign| self.is_path() && "~$".contains(*sign)) {
            return Err(format!("only a shell expands {sign}; write the whole path"));
        }
        // A size or an address is parsed, but a name or a path would differ unseen from what it looks like.
        if let Some(c) = text.chars().find(|c| self.is_verbatim() && is_invisible(*c)) {
            return Err(format!("it has the invisible character U+{:04X}; type it afresh", u32::from(c)));
        }
        let alone = Arg::new("value")
            .value_parser(self.arg.get_value_parser().clone())
            .value_delimiter(self.arg.get_value_delimiter());
        let Err(error) =
            Command::new("").arg(alone).try_get_matches_from(["".as_ref(), "--".as_ref(), value])
        else {
            return Ok(value.to_owned());
        };
        let allowed: Vec<_> =
            self.arg.get_possible_values().iter().map(|it| it.get_name().to_owned()).collect();
        Err(match error.source() {
            Some(cause) => cause.to_string(),
            None if allowed.is_empty() => error.kind().to_string(),
            None => format!("it must be {}", allowed.join(" or ")),
        })
    }

    /// The argument that sets a checked value.
    pub fn argument(&self, value: &OsStr) -> Option<OsString> {
        if self.arg.get_action().takes_values() {
            Some([format!("{}=", self.flag()).as_ref(), value].into_iter().collect())
        } else {
            (value == "true").then(|| self.flag().into())
        }
    }
}

/// Controls, format characters, and spaces other than the plain one. Those are what Rust's own escaping hides.
fn is_invisible(c: char) -> bool {
    c.is_control() || format!("a{c}").escape_debug().to_string().starts_with("a\\u")
}

/// Case makes no difference, nor whether words are joined by `_`, `-` or `.`.
fn plain(name: &str) -> String {
    name.trim_start_matches('-').to_lowercase().replace(['-', '.'], "_")
}

/// From 0 to 1. A name is like one that it is a part of, as `data_dir` is like `dir`.
fn likeness(one: &str, other: &str) -> f64 {
    let is_part_of = |part: &str, whole: &str| format!("_{whole}_").contains(&format!("_{part}_"));
    let spelling = strsim::normalized_damerau_levenshtein(one, other);
    if is_part_of(one, other) || is_part_of(other, one) { ALIKE + spelling * (1.0 - ALIKE) } else { spelling }
}

/// Finds a key of the file, or says what was probably meant.
pub fn named<'a>(keys: &'a [Key], written: &str) -> Result<&'a Key, String> {
    let in_file = || keys.iter().filter(|key| key.name != FILE_KEY);
    if let Some(key) = in_file().find(|key| key.name == plain(written)) {
        return Ok(key);
    }
    if plain(written) == FILE_KEY {
        return Err("one file cannot name another; give --config, or FLOTILLA_CONFIG".into());
    }
    let last_part = written.rsplit('.').next().unwrap_or(written);
    let likeness = |name: &str| {
        let [whole, last] = [written, last_part].map(|it| likeness(&plain(it), &plain(name)));
        whole.max(last)
    };
    let settings = SETTINGS.iter().map(|setting| (setting.name, true));
    let candidates = settings.chain(in_file().map(|key| (key.name.as_str(), false)));
    let nearest = candidates.max_by(|a, b| likeness(a.0).total_cmp(&likeness(b.0)));
    Err(match nearest.filter(|(name, _)| likeness(name) >= ALIKE) {
        Some((name, true)) => {
            let what = if plain(name) == plain(written) { "is" } else { "is not a key, but is like" };
            format!(
                "{written:?} {what} a setting of the whole cluster; use `flotilla setting set {name} VALUE`"
            )
        }
        Some((name, false)) if written.contains('.') => {
            format!("{written:?} is not a key; did you mean {name}, outside any [section]?")
        }
        Some((name, false)) => format!("{written:?} is not a key; did you mean {name}?"),
        None => {
            let names: Vec<_> = in_file().map(|key| key.name.as_str()).collect();
            format!("{written:?} is not a key; the keys are {}", names.join(", "))
        }
    })
}
