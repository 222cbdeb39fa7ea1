//! A node's configuration, and `flotilla config`, which prints it.
//!
//! The flags of `flotilla start` are its only definition. Each is also a variable and a key of the
//! file, whose values are turned into flags before the command line is parsed for good.

mod file;
mod keys;
mod layers;

use anyhow::Result;
use serde_json::json;

pub use self::keys::variables;
pub use self::layers::{Choice, Layers};
use super::escape;
use super::options::Common;
use super::output::columns;
use super::start::Start;

pub const HELP: &str = "Each flag of a node can also be a variable or a key of the --config file: --raw-listen is \
    FLOTILLA_RAW_LISTEN and raw_listen. A flag overrides a variable, which overrides the file.";

pub fn print(start: &Start, choices: &[Choice], common: &Common) -> Result<()> {
    let value = |choice: &Choice| start.value_in_force(&choice.key.name).or_else(|| choice.text());
    let row = |choice: &Choice| {
        let shown = value(choice).unwrap_or_else(|| format!("({})", choice.key.meaning_if_unset()));
        [choice.key.name.clone(), escape::bytes(shown), escape::bytes(choice.origin())]
    };
    let object = |choice: &Choice| json!({"key": choice.key.name, "value": value(choice), "source": choice.source.kind(), "origin": choice.origin()});
    let text = columns(["KEY", "VALUE", "FROM"], choices.iter().map(row));
    common.print(&choices.iter().map(object).collect::<Vec<_>>(), &text)
}
