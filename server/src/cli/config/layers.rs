//! Chooses each key's value: from a flag, else a variable, else the file, else the default.

use std::collections::HashMap;
use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::ArgMatches;
use clap::parser::ValueSource;

use super::file::{self, Entry, Fault, Value};
use super::keys::{self, FILE_KEY, Key};

pub enum Source {
    Flag,
    Variable,
    File { path: PathBuf, line: usize },
    Default,
}

impl Source {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Flag => "flag",
            Self::Variable => "environment",
            Self::File { .. } => "file",
            Self::Default => "default",
        }
    }
}

pub struct Choice {
    pub key: Key,
    pub source: Source,
    value: Option<OsString>,
}

impl Choice {
    pub fn text(&self) -> Option<String> {
        self.value.as_ref().map(|value| value.to_string_lossy().into_owned())
    }

    pub fn origin(&self) -> String {
        match &self.source {
            Source::Flag => self.key.flag(),
            Source::Variable => self.key.variable(),
            Source::File { path, line } => format!("{}:{line}", path.display()),
            Source::Default => "default".into(),
        }
    }
}

/// A choice for every key.
pub struct Layers(pub Vec<Choice>);

/// By key, with the line that each is on. An empty value leaves its key unset.
type FileValues = HashMap<String, (usize, Option<OsString>)>;

impl Layers {
    /// A fault in the file is reported even if its key is overridden, so that none lies in wait.
    pub fn gather(flags: &ArgMatches) -> Result<Self> {
        let keys = keys::all();
        let path = match keys.iter().find(|key| key.name == FILE_KEY) {
            Some(key) => given(key, flags)?.map(|(_, path)| PathBuf::from(path)),
            None => None,
        };
        let mut in_file = path.as_deref().map(|path| read(path, &keys)).transpose()?.unwrap_or_default();
        let choose = |key: Key| {
            let (source, value) = match (given(&key, flags)?, in_file.remove(&key.name), &path) {
                (Some((source, value)), ..) => (source, Some(value)),
                (None, Some((line, Some(value))), Some(path)) => {
                    (Source::File { path: path.clone(), line }, Some(value))
                }
                _ => (Source::Default, key.arg.get_default_values().first().map(OsString::from)),
            };
            Ok(Choice { key, source, value })
        };
        keys.into_iter().map(choose).collect::<Result<_>>().map(Self)
    }

    /// What has to be added to the command line to bring these choices about.
    pub fn arguments(&self) -> impl Iterator<Item = OsString> {
        let added =
            self.0.iter().filter(|choice| matches!(choice.source, Source::Variable | Source::File { .. }));
        added.filter_map(|choice| choice.key.argument(choice.value.as_ref()?))
    }
}

/// From a flag or a variable. A variable that is set but empty counts as unset.
fn given(key: &Key, flags: &ArgMatches) -> Result<Option<(Source, OsString)>> {
    let id = key.arg.get_id().as_str();
    if flags.value_source(id) == Some(ValueSource::CommandLine) {
        let values: Vec<_> = flags.get_raw(id).into_iter().flatten().collect();
        return Ok(Some((Source::Flag, values.join(OsStr::new(",")))));
    }
    let trimmed = |value: OsString| value.to_str().map_or(value.clone(), |text| text.trim().into());
    let Some(value) = env::var_os(key.variable()).map(trimmed).filter(|value| !value.is_empty()) else {
        return Ok(None);
    };
    let checked =
        key.check(&value).map_err(|cause| anyhow!("{} cannot be {value:?}: {cause}", key.variable()))?;
    Ok(Some((Source::Variable, checked)))
}

fn read(path: &Path, keys: &[Key]) -> Result<FileValues> {
    let bytes = file::read(path)?;
    let values = file::decode(&bytes).and_then(|entries| check(entries, keys, path.parent().unwrap_or(path)));
    values.map_err(|Fault { line, cause }| anyhow!("{}, line {line}: {cause}", path.display()))
}

fn check(entries: Vec<Entry>, keys: &[Key], folder: &Path) -> Result<FileValues, Fault> {
    let mut values = FileValues::new();
    for Entry { key: written, value, line } in entries {
        let fault = |cause| Fault { line, cause };
        let key = keys::named(keys, &written).map_err(fault)?;
        let text = match value {
            Value::One(text) => text,
            Value::List(items) if key.is_list() => items.join(","),
            Value::List(_) => return Err(fault(format!("{} takes one value, not a list", key.name))),
        };
        let checked = (!text.is_empty()).then(|| key.check(text.as_ref())).transpose();
        let checked = checked.map_err(|cause| fault(format!("{} cannot be {text:?}: {cause}", key.name)))?;
        let value = checked.map(|value| if key.is_path() { folder.join(value).into() } else { value });
        if let Some((first, _)) = values.insert(key.name.clone(), (line, value)) {
            return Err(fault(format!("{} is already set on line {first}; keep one of the two", key.name)));
        }
    }
    Ok(values)
}
