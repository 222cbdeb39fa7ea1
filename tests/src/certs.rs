//! A CA for one test.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use flotilla_tls::{Authority, Files, Holder, Role, Tls};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub struct Certs {
    pub dir: PathBuf,
    authority: Authority,
}

impl Certs {
    /// Starts with a certificate for each role, named after it.
    pub fn create(dir: &Path) -> Self {
        let certs = Self { dir: dir.to_owned(), authority: Authority::create(dir, YEAR).unwrap() };
        for role in Role::ALL {
            certs.issue(&role.to_string(), role);
        }
        certs
    }

    /// Replaces any of that name. A node's is good for 127.0.0.1.
    pub fn issue(&self, name: &str, role: Role) -> Files {
        self.issue_until(name, role, SystemTime::now() + YEAR)
    }

    pub fn issue_until(&self, name: &str, role: Role, end: SystemTime) -> Files {
        let hosts = Vec::from_iter((role == Role::Node).then(|| "127.0.0.1".to_owned()));
        self.authority.issue_for_period(Holder { name, role, hosts: &hosts }, end - 2 * YEAR..end).unwrap()
    }

    pub fn files(&self, role: Role) -> Files {
        Authority::files_in(&self.dir, &role.to_string())
    }

    pub fn tls(&self, role: Role) -> Tls {
        Tls::load(self.files(role)).unwrap()
    }
}
