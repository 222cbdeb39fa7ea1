//! `flotilla scan`: prints a span a page at a time, so that its size does not matter.

use std::ffi::OsString;

use anyhow::Result;
use bytes::Bytes;
use clap::Args;

use super::keys::RawKeys;
use super::options::Common;
use super::{escape, output};

/// Few enough to hold in memory even if every value is of the largest size.
const PAGE_KEYS: usize = 128;

#[derive(Args)]
pub struct Scan {
    /// The lowest key to print [default: the start of the table]
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    from: Option<OsString>,
    /// Print only keys below this one [default: the end of the table]
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    to: Option<OsString>,
    /// Print at most this many keys [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Go through the same keys from the highest down
    #[arg(long)]
    reverse: bool,
    #[command(flatten)]
    keys: RawKeys,
}

impl Scan {
    pub async fn run(self, common: &Common) -> Result<()> {
        let bound = |typed: &Option<OsString>| self.keys.form.parse(typed.as_deref().unwrap_or_default());
        let (mut from, mut to) = (bound(&self.from)?, bound(&self.to)?);
        let client = common.client().await?;
        let limit = self.limit.unwrap_or(usize::MAX);
        let mut printed = 0;
        while printed < limit {
            let wanted = PAGE_KEYS.min(limit - printed);
            let page = if self.reverse {
                client.scan_reverse(from.clone(), to.clone(), wanted).await?
            } else {
                client.scan(from.clone(), to.clone(), wanted).await?
            };
            output::write(self.render(&page, printed == 0, common.json)?)?;
            printed += page.len();
            let Some((last, _)) = page.get(wanted - 1) else { break };
            if self.reverse {
                to = last.clone();
            } else {
                from = [&last[..], &[0]].concat().into();
            }
        }
        if common.json {
            output::line(if printed == 0 { "[]" } else { "\n]" })?;
        }
        Ok(())
    }

    /// One pair on each line. Text is escaped for a pipe too, since tabs and line breaks divide it.
    fn render(&self, page: &[(Bytes, Bytes)], is_first: bool, as_json: bool) -> Result<String> {
        let form = self.keys.form;
        let mut text = String::new();
        for (key, value) in page {
            if as_json {
                text += if is_first && text.is_empty() { "[\n" } else { ",\n" };
                text += &output::json(&form.pair_json(key, value))?;
            } else {
                text += &format!("{}\t{}\n", form.show(key), escape::bytes(value));
            }
        }
        Ok(text)
    }
}
