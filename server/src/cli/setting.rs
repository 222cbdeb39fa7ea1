//! `flotilla setting`.

use anyhow::Result;
use clap::Subcommand;
use flotilla_proto::admin::Setting;
use serde::Serialize;

use super::escape;
use super::options::Common;
use super::output::columns;

#[derive(Subcommand)]
pub enum Command {
    /// Show every setting, with its default and its meaning
    List,
    /// Change a setting on every node, without a restart
    Set {
        /// A name from `flotilla setting list`
        name: String,
        /// Sizes and durations go as people type them: 64MiB, 64 mb, 90s
        #[arg(required = true, allow_negative_numbers = true)]
        value: Vec<String>,
    },
}

#[derive(Serialize)]
struct SettingJson<'a> {
    name: &'a str,
    value: &'a str,
    default: &'a str,
    meaning: &'a str,
}

impl Command {
    pub async fn run(self, common: &Common) -> Result<()> {
        let admin = common.admin()?;
        match self {
            Self::List => {
                let settings = admin.settings().await?;
                let row = |s: &Setting| [&s.name, &s.value, &s.default_value, &s.meaning].map(escape::bytes);
                let text = columns(["NAME", "VALUE", "DEFAULT", "MEANING"], settings.iter().map(row));
                common.print(&settings.iter().map(json).collect::<Vec<_>>(), &text)
            }
            Self::Set { name, value } => {
                let setting = admin.set_setting(&name, &value.join(" ")).await?;
                common.print(&json(&setting), &escape::bytes(format!("{} = {}", setting.name, setting.value)))
            }
        }
    }
}

fn json(setting: &Setting) -> SettingJson<'_> {
    let Setting { name, value, default_value, meaning } = setting;
    SettingJson { name, value, default: default_value, meaning }
}
