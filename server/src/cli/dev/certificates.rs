//! The certificates of a local cluster.

use std::path::Path;

use anyhow::Result;
use flotilla_tls::{Authority, Files, Holder, Role};

use crate::cli::cert::{CA_DAYS, HOLDER_DAYS, lifetime};

#[derive(Clone)]
pub struct Certificates {
    /// All the nodes share it.
    pub node: Files,
    /// For commands.
    pub admin: Files,
}

impl Certificates {
    /// Makes what `dir` lacks of a CA and one certificate for each role, which is named after it.
    pub fn provide(dir: &Path) -> Result<Self> {
        let files = |role: Role| Authority::files_in(dir, &role.to_string());
        let has_ca = Authority::files_in(dir, "ca").cert.exists();
        let authority =
            if has_ca { Authority::open(dir) } else { Authority::create(dir, lifetime(CA_DAYS)) }?;
        let loopback = ["127.0.0.1", "localhost"].map(String::from);
        for role in Role::ALL.into_iter().filter(|role| !files(*role).cert.exists()) {
            let hosts: &[String] = if role == Role::Node { &loopback } else { &[] };
            authority.issue(Holder { name: &role.to_string(), role, hosts }, lifetime(HOLDER_DAYS), false)?;
        }
        Ok(Self { node: files(Role::Node), admin: files(Role::Admin) })
    }

    /// A node's certificate may administer too.
    pub fn of_node(files: Files) -> Result<Self> {
        let absolute = std::path::absolute;
        let node = Files { cert: absolute(files.cert)?, key: absolute(files.key)?, ca: absolute(files.ca)? };
        Ok(Self { admin: node.clone(), node })
    }
}

/// The fewest flags that name the files.
pub fn flags(files: &Files) -> Vec<&std::ffi::OsStr> {
    let mut flags = vec!["--tls-cert".as_ref(), files.cert.as_os_str()];
    if *files != Files::beside(&files.cert) {
        flags.extend([
            "--tls-key".as_ref(),
            files.key.as_os_str(),
            "--tls-ca".as_ref(),
            files.ca.as_os_str(),
        ]);
    }
    flags
}
