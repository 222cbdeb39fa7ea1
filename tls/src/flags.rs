//! The flags that give a program its certificate.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::{Error, Files, Tls};

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Flags {
    /// A certificate from `flotilla cert`; giving one turns TLS on
    #[arg(long, global = true, value_name = "FILE", env = "FLOTILLA_TLS_CERT")]
    tls_cert: Option<OsString>,
    /// Its private key [default: the certificate's path, ending in .key]
    #[arg(long, global = true, value_name = "FILE", env = "FLOTILLA_TLS_KEY")]
    tls_key: Option<OsString>,
    /// The CAs to trust [default: ca.crt in the certificate's folder]
    #[arg(long, global = true, value_name = "FILE", env = "FLOTILLA_TLS_CA")]
    tls_ca: Option<OsString>,
}

impl Flags {
    /// A variable that is set but blank counts as unset.
    pub fn files(&self) -> Result<Option<Files>, Error> {
        let is_blank = |path: &OsString| path.to_str().is_some_and(|text| text.trim().is_empty());
        let given = |path: &Option<OsString>| path.clone().filter(|it| !is_blank(it)).map(PathBuf::from);
        Files::given(given(&self.tls_cert), given(&self.tls_key), given(&self.tls_ca))
    }

    pub fn load(&self) -> Result<Option<Tls>, Error> {
        self.files()?.map(Tls::load).transpose()
    }
}
