//! Failures in words that name the cause and the remedy.

use std::io;
use std::time::{Duration, SystemTime};

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription as Alert, CertificateError as Fault};

/// A fault of certificates or their files, which trying again will not mend.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

impl Error {
    /// Finds one among the causes of a failed connection or call.
    pub fn among<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a Self> {
        std::iter::successors(Some(error), |error| error.source()).find_map(|error| {
            error.downcast_ref().or_else(|| error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref())
        })
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(io::ErrorKind::PermissionDenied, error)
    }
}

/// Words what TLS has objected to, and passes on what the network has.
pub(crate) fn handshake(error: io::Error) -> io::Error {
    let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref()) else { return error };
    let words = match cause {
        rustls::Error::InvalidCertificate(_) => format!("its certificate {}", certificate(cause)),
        rustls::Error::AlertReceived(Alert::UnknownCA) => {
            "it does not trust the CA of our certificate; give both ends the same CA".into()
        }
        rustls::Error::AlertReceived(Alert::CertificateExpired) => {
            "it finds our certificate expired or not yet valid; renew that, or check both clocks".into()
        }
        rustls::Error::AlertReceived(alert) => format!("it refused the TLS handshake ({alert:?})"),
        rustls::Error::InvalidMessage(_) => {
            "it does not speak TLS; start it with --tls-cert, or connect without a certificate".into()
        }
        other => format!("the TLS handshake failed: {other}"),
    };
    Error(words).into()
}

/// Completes a sentence that starts with "the certificate".
pub(crate) fn certificate(error: &rustls::Error) -> String {
    let date = |time: &UnixTime| date(SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs()));
    match error {
        rustls::Error::InvalidCertificate(fault) => match fault {
            Fault::UnknownIssuer | Fault::BadSignature => {
                "is signed by a foreign CA; give both ends the same CA".into()
            }
            Fault::ExpiredContext { not_after, .. } => {
                format!("expired at {}; renew it with `flotilla cert`", date(not_after))
            }
            Fault::NotValidYetContext { not_before, .. } => {
                format!("is not valid before {}; check the clocks", date(not_before))
            }
            Fault::NotValidForNameContext { expected, .. } => format!(
                "does not list the host {}; add it with `flotilla cert node --host`",
                expected.to_str()
            ),
            other => format!("is not acceptable: {other}"),
        },
        other => format!("is not acceptable: {other}"),
    }
}

/// Certificates cannot hold a date outside the years 1970 to 9999, which is all that this takes.
pub(crate) fn date(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}
