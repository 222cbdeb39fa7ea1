//! `flotilla keyspace`.

use anyhow::Result;
use clap::Subcommand;
use flotilla_proto::admin::Keyspace;
use serde_json::{Value, json};

use super::escape;
use super::options::Common;
use super::output::columns;

#[derive(Subcommand)]
pub enum Command {
    /// Show every keyspace, with the id that its keys start with
    List,
    /// Make a keyspace, unless it exists
    Create {
        /// Letters, digits, '-' and '_'
        name: String,
    },
}

impl Command {
    pub async fn run(self, common: &Common) -> Result<()> {
        let admin = common.admin()?;
        match self {
            Self::List => {
                let keyspaces = admin.keyspaces().await?;
                let row = |keyspace: &Keyspace| [keyspace.id.to_string(), escape::bytes(&keyspace.name)];
                let text = columns(["ID", "NAME"], keyspaces.iter().map(row));
                common.print(&keyspaces.iter().map(as_json).collect::<Vec<_>>(), &text)
            }
            Self::Create { name } => {
                let keyspace = admin.create_keyspace(&name).await?;
                let text = format!("Keyspace {} has id {}.", escape::bytes(&keyspace.name), keyspace.id);
                common.print(&as_json(&keyspace), &text)
            }
        }
    }
}

fn as_json(keyspace: &Keyspace) -> Value {
    json!({"id": keyspace.id, "name": keyspace.name})
}
