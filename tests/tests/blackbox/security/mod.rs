//! Mutual TLS, roles and `flotilla cert`.

mod commands;
mod handshakes;
mod reload;
mod roles;
mod stock_client;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use flotilla_tests::{Cluster, Finished, http};
use flotilla_tls::{Files, Role};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

/// Gets a page as a stranger's program would, with no check of the certificate that it shows.
async fn https_get(address: SocketAddr, ca: &Path, own: Option<&Files>, path: &str) -> Result<(u16, String)> {
    let certificates = |path: &Path| CertificateDer::pem_file_iter(path)?.collect::<Result<Vec<_>, _>>();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(ca)?);
    #[allow(deprecated, reason = "ring is the only provider that is built")]
    let config = ClientConfig::builder().with_root_certificates(roots);
    let config = match own {
        Some(own) => {
            config.with_client_auth_cert(certificates(&own.cert)?, PrivateKeyDer::from_pem_file(&own.key)?)?
        }
        None => config.with_no_client_auth(),
    };
    let tcp = TcpStream::connect(address).await?;
    let stream = TlsConnector::from(Arc::new(config)).connect(address.ip().into(), tcp).await?;
    let (code, body) = http::exchange(stream, address, "GET", path, b"").await?;
    Ok((code, String::from_utf8(body)?))
}

/// A page of the first node, for the holder of `own`.
async fn page(cluster: &Cluster, own: Option<&Files>, path: &str) -> Result<(u16, String)> {
    https_get(cluster.node(1).address, &cluster.certs().files(Role::Admin).ca, own, path).await
}

async fn cli_with(cluster: &Cluster, files: &Files, line: &str) -> Finished {
    cluster.cli(&format!("{line} --tls-cert {} --tls-ca {}", files.cert.display(), files.ca.display())).await
}

async fn cli_as(cluster: &Cluster, role: Role, line: &str) -> Finished {
    cli_with(cluster, &cluster.certs().files(role), line).await
}

/// Makes the file at `path` list all these CAs.
fn trust(path: &Path, cas: &[&[u8]]) {
    std::fs::write(path, cas.concat()).unwrap();
}
