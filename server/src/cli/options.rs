//! The options that every command takes.

use anyhow::Result;
use clap::Args;
use flotilla_client::{Admin, Client, Options};
use serde::Serialize;

use super::output;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:2379";
pub const ENDPOINT_VARIABLE: &str = "FLOTILLA_ENDPOINT";

#[derive(Args)]
#[command(next_help_heading = "Client options")]
pub struct Common {
    /// The main ports of one or more nodes, separated by commas
    #[arg(long, global = true, value_name = "ADDR", value_delimiter = ',')]
    #[arg(env = ENDPOINT_VARIABLE, default_value = DEFAULT_ADDRESS)]
    endpoint: Vec<String>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten, next_help_heading = "TLS options")]
    pub tls: flotilla_tls::Flags,
}

impl Common {
    /// A variable that is set but empty counts as unset.
    pub fn endpoints(&self) -> Vec<&str> {
        let given: Vec<_> = self.endpoint.iter().map(|e| e.trim()).filter(|e| !e.is_empty()).collect();
        if given.is_empty() { vec![DEFAULT_ADDRESS] } else { given }
    }

    pub fn admin(&self) -> Result<Admin> {
        Ok(Admin::with_options(&self.endpoints(), self.options()?)?)
    }

    pub async fn client(&self) -> Result<Client, flotilla_client::Error> {
        Client::connect_with(&self.endpoints(), self.options()?).await
    }

    fn options(&self) -> Result<Options, flotilla_tls::Error> {
        Ok(Options::default().tls(self.tls.load()?))
    }

    /// Prints a command's result in the form that was asked for.
    pub fn print(&self, json: &impl Serialize, text: &str) -> Result<()> {
        if self.json { output::line(output::json(json)?) } else { output::line(text) }
    }
}
