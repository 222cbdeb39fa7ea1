//! `flotilla put`, `get` and `delete`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use flotilla_client::{Client, WriteError};
use flotilla_proto::units;
use serde_json::json;

use super::keys::RawKeys;
use super::options::Common;
use super::{escape, output};

#[derive(Args)]
pub struct Put {
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// Let the key expire after this long, like 30s or 2h
    #[arg(long, value_name = "DURATION", value_parser = time_to_live)]
    ttl: Option<Duration>,
    #[command(flatten)]
    keys: RawKeys,
}

impl Put {
    pub async fn run(self, common: &Common) -> Result<()> {
        let (key, value) = (self.keys.form.parse(&self.key)?, self.value.into_vec());
        write(common, async |client| match self.ttl {
            Some(ttl) => client.put_with_ttl(key, value, ttl).await,
            None => client.put(key, value).await,
        })
        .await
    }
}

#[derive(Args)]
pub struct Get {
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    keys: RawKeys,
}

impl Get {
    pub async fn run(self, common: &Common) -> Result<()> {
        let form = self.keys.form;
        let key = form.parse(&self.key)?;
        let Some(value) = common.client().await?.get(key.clone()).await? else {
            if common.json {
                // A closed pipe must not replace the failure, since it would count as success.
                let _ = output::line(output::json(&form.missing_json(&key))?);
            }
            bail!("key \"{}\" not found", form.show(&key));
        };
        if common.json {
            output::line(output::json(&form.pair_json(&key, &value))?)
        } else if io::stdout().is_terminal() {
            output::line(escape::bytes(value))
        } else {
            output::line(value)
        }
    }
}

#[derive(Args)]
pub struct Delete {
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    keys: RawKeys,
}

impl Delete {
    pub async fn run(self, common: &Common) -> Result<()> {
        let key = self.keys.form.parse(&self.key)?;
        write(common, async |client| client.delete(key).await).await
    }
}

/// Makes one write, and reports which of its three outcomes it had.
async fn write(common: &Common, send: impl AsyncFnOnce(Client) -> Result<(), WriteError>) -> Result<()> {
    let result = match common.client().await {
        Ok(client) => send(client).await,
        Err(cause) => Err(WriteError::NotDone(cause)),
    };
    let Err(failure) = result else { return common.print(&json!({"outcome": "done"}), "OK") };
    if common.json {
        let outcome = match failure {
            WriteError::NotDone(_) => "not_done",
            WriteError::Unknown(_) => "unknown",
        };
        // A closed pipe must not replace the failure, since it would count as success.
        let _ =
            output::line(output::json(&json!({"outcome": outcome, "error": failure.cause().to_string()}))?);
    }
    Err(failure.into())
}

fn time_to_live(text: &str) -> Result<Duration> {
    let ttl = units::parse_duration(text)?;
    if ttl.is_zero() {
        bail!("it must be above zero; leave --ttl out for a key that never expires");
    }
    Ok(ttl)
}
