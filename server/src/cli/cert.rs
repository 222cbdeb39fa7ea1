//! `flotilla cert`: a CA, and the certificates that it signs. It needs no cluster.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand, value_parser};
use flotilla_tls::{Authority, Files, Holder, Identity, Role};
use serde_json::{Value, json};

use super::escape;
use super::options::Common;
use super::output::columns;

const DEFAULT_DIR: &str = "certs";
pub const CA_DAYS: u16 = 3650;
pub const HOLDER_DAYS: u16 = 365;

#[derive(Subcommand)]
pub enum Command {
    /// Make the CA that signs the others: ca.crt and ca.key
    Ca {
        /// The folder to make it in
        #[arg(long, default_value = DEFAULT_DIR)]
        dir: PathBuf,
        /// How long it is valid
        #[arg(long, default_value_t = CA_DAYS, value_parser = value_parser!(u16).range(1..=36_500))]
        days: u16,
    },
    /// Make a certificate for a node
    Node {
        #[command(flatten)]
        request: Request,
        /// The host names and IP addresses at which the node is reached, separated by commas
        #[arg(long, required = true, value_delimiter = ',')]
        host: Vec<String>,
    },
    /// Make a certificate that administers the cluster, and reads and writes its data
    Admin(Request),
    /// Make a certificate that reads and writes data
    Client(Request),
    /// Make a certificate that only reads the console and the metrics
    Monitor(Request),
    /// Print the name, role, hosts and expiry of certificates
    Show {
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub struct Request {
    /// Whom it is for; the files are NAME.crt and NAME.key
    name: String,
    /// The CA's folder, where the files go too
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// How long it is valid, if its CA lasts that long
    #[arg(long, default_value_t = HOLDER_DAYS, value_parser = value_parser!(u16).range(1..=36_500))]
    days: u16,
    /// Overwrite a certificate of this name, to renew it
    #[arg(long)]
    replace: bool,
}

impl Command {
    pub fn run(self, common: &Common) -> Result<()> {
        let files = match self {
            Self::Show { files } => return show(&files, common),
            Self::Ca { dir, days } => {
                Authority::create(&dir, lifetime(days))?;
                Authority::files_in(&dir, "ca")
            }
            Self::Node { request, host } => request.issue(Role::Node, &host)?,
            Self::Admin(request) => request.issue(Role::Admin, &[])?,
            Self::Client(request) => request.issue(Role::Client, &[])?,
            Self::Monitor(request) => request.issue(Role::Monitor, &[])?,
        };
        let identity = &Identity::all_in(&files.cert)?[0];
        let mut json = as_json(&files.cert, identity);
        json["key"] = files.key.to_string_lossy().into();
        let (cert, key, until) = (files.cert.display(), files.key.display(), identity.expiry_date());
        common.print(
            &json,
            &escape::message(&format!("Wrote {cert}, valid until {until}, and its secret key {key}.")),
        )
    }
}

impl Request {
    fn issue(&self, role: Role, hosts: &[String]) -> Result<Files> {
        let holder = Holder { name: &self.name, role, hosts };
        Ok(Authority::open(&self.dir)?.issue(holder, lifetime(self.days), self.replace)?)
    }
}

pub fn lifetime(days: u16) -> Duration {
    Duration::from_secs(u64::from(days) * 24 * 3600)
}

fn show(files: &[PathBuf], common: &Common) -> Result<()> {
    let (mut json, mut rows) = (Vec::new(), Vec::new());
    for file in files {
        for identity in Identity::all_in(file)? {
            json.push(as_json(file, &identity));
            let role = identity.role.map_or("-".into(), |role| role.to_string());
            let (expires, hosts) = (identity.expiry_date(), identity.hosts.join(","));
            rows.push(
                [file.display().to_string(), identity.name, role, expires, hosts]
                    .map(|it| escape::bytes(&it)),
            );
        }
    }
    common.print(&json, &columns(["FILE", "NAME", "ROLE", "EXPIRES", "HOSTS"], rows))
}

fn as_json(file: &Path, identity: &Identity) -> Value {
    json!({
        "cert": file.to_string_lossy(),
        "name": identity.name,
        "role": identity.role.map(|role| role.to_string()),
        "hosts": identity.hosts,
        "expires": identity.expiry_date(),
    })
}
