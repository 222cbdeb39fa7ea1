//! Writes to standard output and standard error, without the panics of `println!`.

use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;

use super::escape;

#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct ReaderGone;

pub fn write(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        written => written.context("cannot write to standard output"),
    }
}

pub fn line(bytes: impl AsRef<[u8]>) -> Result<()> {
    write([bytes.as_ref(), b"\n"].concat())
}

pub fn warn(message: &str) {
    // There is nowhere left to report a failure to.
    let _ = writeln!(io::stderr(), "{}", escape::message(message));
}

/// One line of JSON that is safe on a terminal.
pub fn json(value: &impl Serialize) -> Result<String> {
    Ok(escape::json(&serde_json::to_string(value)?))
}

/// Lines rows up under their headings. The cells must already be escaped.
pub fn columns<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let pad = |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width - cell.chars().count() + 2);
    let line = |row: &[String; N]| row.iter().zip(widths).map(pad).collect::<String>().trim_end().to_owned();
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_as_wide_as_their_widest_cell() {
        let rows = [["naïve", "1"], ["b", ""]].map(|row| row.map(String::from));
        assert_eq!(columns(["KEY", "N"], rows), "KEY    N\nnaïve  1\nb");
    }
}
