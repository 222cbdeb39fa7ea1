//! A prompt for SQL. A statement ends with the line that ends in a semicolon.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::{env, mem};

use flotilla_sql::Storage;
use gluesql_core::data::Value;
use gluesql_core::executor::PayloadVariable;
use gluesql_core::prelude::{Glue, Payload};

const USAGE: &str = "usage: flotilla-sql [DATABASE], with the cluster's main ports in FLOTILLA_ENDPOINT";

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// At a terminal, a statement that fails is only reported. In a script it ends the run.
fn run() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    let database = match &arguments[..] {
        [] => "sql",
        [name] => name.to_str().filter(|name| !name.starts_with('-')).ok_or(USAGE)?,
        _ => return Err(USAGE.into()),
    };
    let endpoints = env::var("FLOTILLA_ENDPOINT").unwrap_or_else(|_| "127.0.0.1:2379".into());
    let endpoints: Vec<_> = endpoints.split(',').map(String::from).collect();
    let mut glue = Glue::new(Storage::connect(&endpoints, database)?);
    let (is_typed, mut text, mut out) = (io::stdin().is_terminal(), String::new(), io::stdout());
    loop {
        if is_typed {
            write!(out, "{}> ", if text.trim().is_empty() { database } else { "..." })?;
            out.flush()?;
        }
        let is_last = io::stdin().read_line(&mut text)? == 0;
        if is_last || text.trim_end().ends_with(';') {
            match glue.execute(mem::take(&mut text)) {
                Ok(payloads) => payloads.into_iter().try_for_each(|done| writeln!(out, "{}", show(done)))?,
                Err(error) if is_typed => eprintln!("error: {error}"),
                Err(error) => return Err(error.into()),
            }
        }
        if is_last {
            return Ok(());
        }
    }
}

fn show(payload: Payload) -> String {
    let line = |row: Vec<Value>| row.into_iter().map(String::from).collect::<Vec<_>>().join(" | ");
    let lines = match payload {
        Payload::Select { labels, rows } => {
            [labels.join(" | ")].into_iter().chain(rows.into_iter().map(line)).collect()
        }
        Payload::SelectMap(rows) => rows.into_iter().map(|row| Value::Map(row).into()).collect(),
        Payload::ShowColumns(columns) => {
            columns.iter().map(|(name, kind)| format!("{name} {kind}")).collect()
        }
        Payload::ShowVariable(PayloadVariable::Tables(names) | PayloadVariable::Functions(names)) => names,
        Payload::ShowVariable(PayloadVariable::Version(version)) => vec![version],
        Payload::Insert(count) | Payload::Update(count) | Payload::Delete(count) => {
            vec![format!("ok, rows: {count}")]
        }
        _ => vec!["ok".into()],
    };
    lines.join("\n")
}
