//! What a certificate says of its holder.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::time::SystemTime;

use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc4519::{COMMON_NAME, ORGANIZATIONAL_UNIT_NAME};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use crate::{Error, explain, files};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Node,
    Admin,
    Client,
    Monitor,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Node, Self::Admin, Self::Client, Self::Monitor];

    /// The organizational unit that grants it. The prefix keeps a shared CA's other certificates out.
    pub fn unit(self) -> String {
        format!("flotilla-{self}")
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Node => "node",
            Self::Admin => "admin",
            Self::Client => "client",
            Self::Monitor => "monitor",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The common name, which serves only for messages.
    pub name: String,
    /// `None` unless the subject names exactly one.
    pub role: Option<Role>,
    pub hosts: Vec<String>,
    pub expires: SystemTime,
}

impl Identity {
    /// Describes each certificate in a PEM file, and verifies none.
    pub fn all_in(path: &Path) -> Result<Vec<Self>, Error> {
        let describe = |der| Self::of(der).map_err(|error| Error(format!("{}: {error}", path.display())));
        files::certificates(path, &files::read(path)?)?.iter().map(|der| describe(der)).collect()
    }

    pub(crate) fn of(der: &[u8]) -> Result<Self, Error> {
        let malformed = |error| Error(format!("the certificate is malformed: {error}"));
        let body = Certificate::from_der(der).map_err(malformed)?.tbs_certificate;
        let subject = |kind: ObjectIdentifier| {
            let parts = body.subject.0.iter().flat_map(|part| part.0.iter());
            parts.filter(move |part| part.oid == kind).map(|part| part.value.value())
        };
        let is_named = |role: &Role| subject(ORGANIZATIONAL_UNIT_NAME).any(|it| it == role.unit().as_bytes());
        let roles: Vec<_> = Role::ALL.into_iter().filter(is_named).collect();
        let names = body.get::<SubjectAltName>().map_err(malformed)?;
        Ok(Self {
            name: String::from_utf8_lossy(subject(COMMON_NAME).next().unwrap_or_default()).into_owned(),
            role: if let [role] = roles[..] { Some(role) } else { None },
            hosts: names.iter().flat_map(|(_, names)| &names.0).filter_map(host).collect(),
            expires: body.validity.not_after.to_system_time(),
        })
    }

    /// As in RFC 3339.
    pub fn expiry_date(&self) -> String {
        explain::date(self.expires)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.role {
            Some(role) => write!(f, "the {role} certificate {:?}", self.name),
            None => write!(f, "the certificate {:?}, which has no role", self.name),
        }
    }
}

fn host(name: &GeneralName) -> Option<String> {
    match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes.as_bytes()).map(IpAddr::from);
            let v6 = <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from);
            v4.or(v6).ok().map(|address| address.to_string())
        }
        _ => None,
    }
}
