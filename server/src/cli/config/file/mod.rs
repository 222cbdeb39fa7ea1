//! Reads a TOML file as people really save it.
//!
//! Valid TOML means what the specification says. Only a line that the parser refuses is mended, and
//! only where it has one plausible meaning; anything else is a fault with a line.

mod encoding;
mod mending;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use flotilla_proto::units::exact_size;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const MAX_BYTES: u64 = 64 << 10;
const CHARACTERS_QUOTED: usize = 80;

#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    /// With the sections that it is in, joined by dots.
    pub key: String,
    pub value: Value,
    pub line: usize,
}

/// Values are text whatever their type in TOML, as flags are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    One(String),
    List(Vec<String>),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Fault {
    pub line: usize,
    pub cause: String,
}

pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let (mut bytes, shown) = (Vec::new(), path.display());
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| format!("cannot read the configuration file {shown}"))?;
    ensure!(
        length as u64 <= MAX_BYTES,
        "{shown} is over {}; is it a configuration file?",
        exact_size(MAX_BYTES)
    );
    Ok(bytes)
}

/// Returns the entries in the order of their lines.
pub fn decode(bytes: &[u8]) -> Result<Vec<Entry>, Fault> {
    let written = encoding::text(bytes);
    // Every line at once, since a stray quote or bracket makes the parser complain of a later one.
    let text = match DeTable::parse(&written) {
        Ok(_) => written.clone(),
        Err(_) => written.split('\n').map(mending::mend).collect::<Vec<_>>().join("\n"),
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let line = line_at(&text, error.span().map_or(0, |span| span.start));
        Fault { line, cause: explain(written.split('\n').nth(line - 1).unwrap_or_default(), error.message()) }
    })?;
    let mut entries = Vec::new();
    flatten(table.get_ref(), "", &text, &mut entries)?;
    entries.sort_by_key(|entry| entry.line);
    Ok(entries)
}

const NOT_UNICODE: &str = "it has bytes that are not UTF-8; save the file as UTF-8";

fn explain(line: &str, complaint: &str) -> String {
    if line.contains(char::REPLACEMENT_CHARACTER) {
        return NOT_UNICODE.into();
    }
    let quoted: String = line.trim().chars().take(CHARACTERS_QUOTED).collect();
    format!(
        "cannot read `{quoted}`: {complaint}. Write each key once, as key = \"value\", and comments after #"
    )
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

fn flatten(table: &DeTable<'_>, prefix: &str, text: &str, entries: &mut Vec<Entry>) -> Result<(), Fault> {
    for (name, value) in table.iter() {
        let (key, line) = (format!("{prefix}{}", name.get_ref()), line_at(text, name.span().start));
        let value = match value.get_ref() {
            DeValue::Table(inner) => {
                flatten(inner, &format!("{key}."), text, entries)?;
                continue;
            }
            DeValue::Array(items) => {
                Value::List(items.iter().map(|item| scalar(item, text)).collect::<Result<_, _>>()?)
            }
            _ => Value::One(scalar(value, text)?),
        };
        entries.push(Entry { key, value, line });
    }
    Ok(())
}

fn scalar(value: &Spanned<DeValue<'_>>, text: &str) -> Result<String, Fault> {
    let fault = |cause: &str| Fault { line: line_at(text, value.span().start), cause: cause.into() };
    let written = text.get(value.span()).unwrap_or_default();
    match value.get_ref() {
        DeValue::String(_) if written.contains(char::REPLACEMENT_CHARACTER) => Err(fault(NOT_UNICODE)),
        DeValue::String(string) if string.trim().contains(char::is_control) => {
            Err(fault("the value has a control character; write a backslash twice, or use single quotes"))
        }
        DeValue::String(string) => Ok(string.trim().to_owned()),
        DeValue::Integer(integer) => i128::from_str_radix(integer.as_str(), integer.radix())
            .map(|number| number.to_string())
            .map_err(|_| fault("the number is too large")),
        DeValue::Array(_) | DeValue::Table(_) => Err(fault("a list cannot hold lists or sections")),
        DeValue::Float(_) | DeValue::Boolean(_) | DeValue::Datetime(_) => Ok(written.to_owned()),
    }
}
