//! The three PEM files that each end of a connection needs.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::Error;

const MAX_FILE_BYTES: u64 = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Files {
    /// This end's certificate, followed by those of any intermediate CAs.
    pub cert: PathBuf,
    pub key: PathBuf,
    /// The CAs to trust.
    pub ca: PathBuf,
}

/// What the files held at one time.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Contents {
    pub cert: Vec<u8>,
    pub key: Vec<u8>,
    pub ca: Vec<u8>,
}

impl Files {
    /// For `NAME.crt`, the files `NAME.key` and `ca.crt` in the same folder.
    pub fn beside(cert: impl Into<PathBuf>) -> Self {
        let cert: PathBuf = cert.into();
        Self { key: cert.with_extension("key"), ca: cert.with_file_name("ca.crt"), cert }
    }

    /// What `--tls-cert`, `--tls-key` and `--tls-ca` come to. Without any of them, there is no TLS.
    pub fn given(
        cert: Option<PathBuf>,
        key: Option<PathBuf>,
        ca: Option<PathBuf>,
    ) -> Result<Option<Self>, Error> {
        match cert.map(Self::beside) {
            Some(usual) => {
                Ok(Some(Self { key: key.unwrap_or(usual.key), ca: ca.unwrap_or(usual.ca), cert: usual.cert }))
            }
            None if key.is_none() && ca.is_none() => Ok(None),
            None => Err(Error("a key or a CA is of no use without a certificate; add --tls-cert".into())),
        }
    }

    pub(crate) fn read(&self) -> Result<Contents, Error> {
        Ok(Contents { cert: read(&self.cert)?, key: read(&self.key)?, ca: read(&self.ca)? })
    }
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let read = || {
        // Opening a pipe could block for ever.
        let file = fs::metadata(path)?;
        if !file.is_file() || file.len() > MAX_FILE_BYTES {
            return Err(io::Error::other("it is not a plain file of at most 1 MiB"));
        }
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        Ok(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes).to_vec())
    };
    read().map_err(|error| Error(format!("cannot read {}: {error}", path.display())))
}

/// Never returns none.
pub(crate) fn certificates(path: &Path, text: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>();
    let found = found.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    found.map_err(|error| unreadable(path, "certificate", &error))
}

pub(crate) fn private_key(path: &Path, text: &[u8]) -> Result<PrivateKeyDer<'static>, Error> {
    PrivateKeyDer::from_pem_slice(text).map_err(|error| unreadable(path, "unencrypted private key", &error))
}

/// Quotes nothing from the file, which may be a key.
fn unreadable(path: &Path, wanted: &str, error: &pem::Error) -> Error {
    let fault = match error {
        pem::Error::NoItemsFound => format!("holds no {wanted} in PEM form"),
        pem::Error::MissingSectionEnd { .. } => "is cut short: it lacks an END line".into(),
        _ => "is not well-formed PEM".into(),
    };
    Error(format!("{} {fault}", path.display()))
}
