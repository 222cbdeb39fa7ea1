//! One checked version of the files, ready for handshakes.

use std::sync::Arc;

use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::files::{self, Contents};
use crate::{Error, Files, Identity, Role, explain};

pub(crate) struct Credentials {
    pub identity: Identity,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Credentials {
    /// With `serves` not empty, the certificate must be a node's, and good for each of those hosts.
    pub fn new(files: &Files, contents: &Contents, serves: &[ServerName<'_>]) -> Result<Self, Error> {
        let (cert_path, key_path, ca_path) = (files.cert.display(), files.key.display(), files.ca.display());
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, as the manual says")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let chain = files::certificates(&files.cert, &contents.cert)?;
        let identity = Identity::of(&chain[0]).map_err(|error| Error(format!("{cert_path}: {error}")))?;

        let key = files::private_key(&files.key, &contents.key)?;
        let own = CertifiedKey::from_der(chain.clone(), key, &provider).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => Error(format!("{key_path} is not the key of {cert_path}")),
            other => Error(format!("cannot use {key_path} with {cert_path}: {other}")),
        })?;
        let own = Arc::new(SingleCertAndKey::from(own));

        let bad_ca = |error: &dyn std::error::Error| Error(format!("cannot use {ca_path} as a CA: {error}"));
        let mut roots = RootCertStore::empty();
        for ca in files::certificates(&files.ca, &contents.ca)? {
            roots.add(ca).map_err(|error| bad_ca(&error))?;
        }
        let roots = Arc::new(roots);
        // A caller without a certificate gets as far as being told so, and may probe the node's health.
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.allow_unauthenticated().build().map_err(|error| bad_ca(&error))?;

        let no_versions = |error| Error(format!("cannot set up TLS: {error}"));
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(no_versions)?
            .with_root_certificates(roots.clone())
            .with_client_cert_resolver(own.clone());
        client.alpn_protocols = vec![b"h2".into()];
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(no_versions)?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(own);
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let credentials = Self { identity, client: Arc::new(client), server: Arc::new(server), verifier };
        credentials.check_own(files, &chain, &roots, serves)?;
        Ok(credentials)
    }

    /// Finds here, where the file can be named, what the other end would object to.
    fn check_own(
        &self,
        files: &Files,
        chain: &[CertificateDer<'_>],
        roots: &RootCertStore,
        serves: &[ServerName<'_>],
    ) -> Result<(), Error> {
        let path = files.cert.display();
        let unfit = |error| Error(format!("the certificate {path} {}", explain::certificate(&error)));
        self.verify(chain, UnixTime::now()).map_err(unfit)?;
        if !serves.is_empty() && self.identity.role != Some(Role::Node) {
            return Err(Error(format!(
                "{path} is {}; a node needs one from `flotilla cert node`",
                self.identity
            )));
        }
        let leaf = ParsedCertificate::try_from(&chain[0]).map_err(unfit)?;
        if !serves.is_empty() {
            let CryptoProvider { signature_verification_algorithms: algorithms, .. } =
                &**self.server.crypto_provider();
            verify_server_cert_signed_by_trust_anchor(
                &leaf,
                roots,
                &chain[1..],
                UnixTime::now(),
                algorithms.all,
            )
            .map_err(unfit)?;
        }
        serves.iter().try_for_each(|host| verify_server_name(&leaf, host).map_err(unfit))
    }

    /// Serves for a node's chain too, since a node calls others with the certificate that it serves with.
    pub fn verify(&self, chain: &[CertificateDer<'_>], at: UnixTime) -> Result<(), rustls::Error> {
        let (leaf, intermediates) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        self.verifier.verify_client_cert(leaf, intermediates, at).map(drop)
    }
}

/// Takes an IPv6 address with or without its brackets.
pub(crate) fn server_name(host: &str) -> Result<ServerName<'static>, Error> {
    let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    ServerName::try_from(bare.to_owned()).map_err(|_| {
        Error(format!("{host:?} is neither a host name nor an IP address; give it without a port"))
    })
}
