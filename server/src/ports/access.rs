//! Who may call what. This is the only place that decides it, and it goes by the path alone.
//!
//! # Invariants
//! 1. What is not granted here is refused. A path that nobody has thought of is for nodes only.
//! 2. A gRPC path is never taken for a page, whatever the method: gRPC services ignore the method.

use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, Request, Version};
use flotilla_tls::Role::{Admin, Client, Monitor, Node};
use flotilla_tls::{Identity, Role};
use tonic::Status;

/// None of these reaches the `system` table's keys: each works on the table of its port.
const FOR_CLIENTS: [&str; 7] = [
    "/tikvpb.Tikv/",
    "/pdpb.PD/",
    "/keyspacepb.Keyspace/",
    "/etcdserverpb.KV/",
    "/etcdserverpb.Cluster/",
    "/grpc.health.v1.Health/",
    // Not served, but the Go client always tries it, and should not fill the log with refusals.
    "/resource_manager.ResourceManager/",
];
/// How our own client finds ranges.
const LOOK_UPS: [&str; 2] = ["/flotilla.admin.Admin/Identify", "/flotilla.admin.Admin/Locate"];

/// The other end of a connection.
pub(crate) enum Caller {
    /// The node runs without TLS, so it cannot tell callers apart.
    Trusted,
    PlainText,
    WithoutCertificate,
    Certified(Identity),
}

impl Caller {
    pub fn check(&self, method: &Method, path: &str) -> Result<(), Status> {
        match self {
            Self::Trusted => Ok(()),
            Self::PlainText => Err(Status::unauthenticated(
                "this port takes only TLS, and the request came in plain text; give a certificate, as with --tls-cert",
            )),
            _ if is_probe(method, path) => Ok(()),
            Self::WithoutCertificate => Err(Status::unauthenticated(
                "the connection has no client certificate; make one with `flotilla cert`",
            )),
            Self::Certified(identity) => match roles_for(method, path) {
                roles if identity.role.is_some_and(|role| roles.contains(&role)) => Ok(()),
                roles => Err(Status::permission_denied(format!(
                    "{path:.100} needs the {} role, and the caller has {identity}",
                    roles[0]
                ))),
            },
        }
    }
}

/// The least of them comes first. A node can change any data through Raft, so nothing is kept from it.
fn roles_for(method: &Method, path: &str) -> &'static [Role] {
    if FOR_CLIENTS.iter().any(|service| path.starts_with(service)) || LOOK_UPS.contains(&path) {
        &[Client, Admin, Node]
    } else if path.starts_with("/flotilla.admin.") {
        &[Admin, Node]
    } else if !is_page(method, path) {
        &[Node]
    } else if path.starts_with("/pd/api/") {
        &[Client, Monitor, Admin, Node]
    } else {
        &[Monitor, Admin, Node]
    }
}

/// Every gRPC path is `/package.Service/Call`.
pub(super) fn is_call(path: &str) -> bool {
    path.trim_start_matches('/').split_once('/').is_some_and(|(folder, _)| folder.contains('.'))
}

fn is_page(method: &Method, path: &str) -> bool {
    matches!(*method, Method::GET | Method::HEAD) && !is_call(path)
}

/// A page on any site can make a browser post bytes of its choice, but not with this type and version.
pub(super) fn is_grpc<B>(request: &Request<B>) -> bool {
    let content_type = request.headers().get(CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && content_type.is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
}

/// Load balancers and orchestrators seldom can show a certificate.
fn is_probe(method: &Method, path: &str) -> bool {
    (path == "/health" || path.starts_with("/health/")) && is_page(method, path)
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    fn holder(role: Option<Role>) -> Caller {
        Caller::Certified(Identity {
            name: "x".into(),
            role,
            hosts: Vec::new(),
            expires: SystemTime::UNIX_EPOCH,
        })
    }

    #[test]
    fn each_path_is_open_to_exactly_its_callers() {
        let callers = [
            ('p', Caller::PlainText),
            ('w', Caller::WithoutCertificate),
            ('r', holder(None)),
            ('M', holder(Some(Monitor))),
            ('C', holder(Some(Client))),
            ('A', holder(Some(Admin))),
            ('N', holder(Some(Node))),
        ];
        for (method, path, expected) in [
            (Method::GET, "/health", "wrMCAN"),
            (Method::HEAD, "/health/ready", "wrMCAN"),
            (Method::GET, "/healthy", "MAN"),
            (Method::GET, "/", "MAN"),
            (Method::GET, "/console.js", "MAN"),
            (Method::GET, "/metrics", "MAN"),
            (Method::GET, "/pd/api/v1/regions", "MCAN"),
            (Method::POST, "/tikvpb.Tikv/RawPut", "CAN"),
            (Method::GET, "/tikvpb.Tikv/RawPut", "CAN"),
            (Method::POST, "/flotilla.admin.Admin/Locate", "CAN"),
            (Method::POST, "/flotilla.admin.Admin/LocateAndMore", "AN"),
            (Method::GET, "/flotilla.admin.Admin/SetSetting", "AN"),
            (Method::POST, "/flotilla.peer.Peer/Raft", "N"),
            (Method::GET, "/flotilla.peer.Peer/Raft", "N"),
            (Method::GET, "//flotilla.peer.Peer/Raft", "N"),
            (Method::GET, "/some.new.Service/Call", "N"),
            (Method::POST, "/health", "N"),
            (Method::DELETE, "/pd/api/v1/regions", "N"),
        ] {
            let allowed = callers.iter().filter(|(_, caller)| caller.check(&method, path).is_ok());
            assert_eq!(allowed.map(|(letter, _)| letter).collect::<String>(), expected, "{method} {path}");
        }
    }
}
