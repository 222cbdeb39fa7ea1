//! A folder with a CA, and the certificates that it signs.
//!
//! Keys are ECDSA P-256 in PKCS #8, which every TiKV client and every browser reads.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PublicKeyData,
};
use tempfile::NamedTempFile;

use crate::credentials::{Credentials, server_name};
use crate::files::{self, Contents};
use crate::{Error, Files, Identity, Role};

const CA_NAME: &str = "ca";
/// X.509's bound on a common name.
const MAX_NAME_BYTES: usize = 64;
/// A new certificate is good at once on a machine whose clock is this far behind.
const CLOCK_ALLOWANCE: Duration = Duration::from_secs(3600);

pub struct Authority {
    dir: PathBuf,
    issuer: Issuer<'static, KeyPair>,
    expires: SystemTime,
}

/// Whom a certificate is for.
#[derive(Clone, Copy)]
pub struct Holder<'a> {
    /// Also names the files.
    pub name: &'a str,
    pub role: Role,
    /// The names and IP addresses at which a node is reached.
    pub hosts: &'a [String],
}

impl Authority {
    /// Writes `ca.crt` and `ca.key`, and never over an existing CA.
    pub fn create(dir: &Path, lifetime: Duration) -> Result<Self, Error> {
        let (files, key) = (Self::files_in(dir, CA_NAME), KeyPair::generate()?);
        refuse_existing(&files, "make a new CA in another folder")?;
        let mut params = ca_params(&key);
        set_validity(&mut params, from_now(lifetime));
        let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
        made.map_err(|error| Error(format!("cannot make the folder {}: {error}", dir.display())))?;
        write_pair(
            &files,
            params.self_signed(&key)?.pem().as_bytes(),
            key.serialize_pem().as_bytes(),
            false,
        )?;
        Self::open(dir)
    }

    /// `ca.crt` may list other CAs too, as it does while one replaces another.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        let files = Self::files_in(dir, CA_NAME);
        let (cert_path, key_path) = (files.cert.display(), files.key.display());
        let key = files::read(&files.key)
            .map_err(|error| Error(format!("{error}; make a CA there with `flotilla cert ca`")))?;
        let key = KeyPair::try_from(&files::private_key(&files.key, &key)?)
            .map_err(|error| Error(format!("cannot use {key_path}: {error}")))?;
        let own = Identity::all_in(&files.cert)?.into_iter().find(|ca| ca.name == ca_name(&key));
        let own = own.ok_or_else(|| {
            Error(format!("{cert_path} lists no CA that `flotilla cert ca` made with the key {key_path}"))
        })?;
        if own.expires <= SystemTime::now() {
            return Err(Error(format!(
                "the CA {cert_path} expired at {}; make a new one",
                own.expiry_date()
            )));
        }
        Ok(Self { dir: dir.to_owned(), issuer: Issuer::new(ca_params(&key), key), expires: own.expires })
    }

    pub fn files_in(dir: &Path, name: &str) -> Files {
        Files::beside(dir.join(format!("{name}.crt")))
    }

    /// Writes `NAME.crt` and `NAME.key`. The certificate ends no later than its CA.
    pub fn issue(&self, holder: Holder<'_>, lifetime: Duration, may_replace: bool) -> Result<Files, Error> {
        let (files, key) = (self.files_of(holder.name)?, KeyPair::generate()?);
        if !may_replace {
            refuse_existing(&files, "choose another name, or add --replace")?;
        }
        let contents = self.sign(holder, from_now(lifetime), &key)?;
        // Nothing is written that a node would refuse.
        Credentials::new(&files, &contents, &[])?;
        write_pair(&files, &contents.cert, &contents.key, may_replace)?;
        Ok(files)
    }

    /// Like [`Self::issue`], but for any period, even one that is over. It replaces what is there.
    pub fn issue_for_period(&self, holder: Holder<'_>, period: Range<SystemTime>) -> Result<Files, Error> {
        let (files, contents) =
            (self.files_of(holder.name)?, self.sign(holder, period, &KeyPair::generate()?)?);
        write_pair(&files, &contents.cert, &contents.key, true)?;
        Ok(files)
    }

    fn files_of(&self, name: &str) -> Result<Files, Error> {
        let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if !is_plain || name.len() > MAX_NAME_BYTES || name.eq_ignore_ascii_case(CA_NAME) {
            return Err(Error(format!(
                "{name:?} cannot name a certificate; use up to {MAX_NAME_BYTES} letters, digits, '-', '_' and '.', \
                 starting with a letter or digit, and not {CA_NAME:?}"
            )));
        }
        Ok(Self::files_in(&self.dir, name))
    }

    fn sign(&self, holder: Holder<'_>, period: Range<SystemTime>, key: &KeyPair) -> Result<Contents, Error> {
        let mut params =
            CertificateParams::new(holder.hosts.iter().map(|it| listed(it)).collect::<Result<Vec<_>, _>>()?)?;
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::OrganizationalUnitName, holder.role.unit());
        params.distinguished_name.push(DnType::CommonName, holder.name);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        // Stock clients know nothing of roles. This keeps them from taking another holder for a node.
        params.extended_key_usages =
            if holder.role == Role::Node { vec![ServerAuth, ClientAuth] } else { vec![ClientAuth] };
        params.use_authority_key_identifier_extension = true;
        set_validity(&mut params, period.start..period.end.min(self.expires));
        Ok(Contents {
            cert: params.signed_by(key, &self.issuer)?.pem().into(),
            key: key.serialize_pem().into(),
            ca: files::read(&Self::files_in(&self.dir, CA_NAME).cert)?,
        })
    }
}

impl From<rcgen::Error> for Error {
    fn from(error: rcgen::Error) -> Self {
        Self(format!("cannot make the certificate: {error}"))
    }
}

/// A host as a certificate lists it. `*.` stands for any one label.
fn listed(host: &str) -> Result<String, Error> {
    let host = host.trim();
    let name = server_name(host.strip_prefix("*.").unwrap_or(host))?;
    Ok(if host.starts_with("*.") { host.to_owned() } else { name.to_str().into_owned() })
}

/// It follows from the key, so no two CAs share it, and a key finds its certificate in a list.
fn ca_name(key: &KeyPair) -> String {
    let end_of_key = key.der_bytes().iter().rev().take(6);
    end_of_key.fold("Flotilla CA ".to_owned(), |name, byte| format!("{name}{byte:02x}"))
}

fn ca_params(key: &KeyPair) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, ca_name(key));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn from_now(lifetime: Duration) -> Range<SystemTime> {
    const CENTURY: Duration = Duration::from_secs(36_500 * 24 * 3600);
    let now = SystemTime::now();
    now - CLOCK_ALLOWANCE..now + lifetime.min(CENTURY)
}

fn set_validity(params: &mut CertificateParams, period: Range<SystemTime>) {
    (params.not_before, params.not_after) = (period.start.into(), period.end.into());
}

fn refuse_existing(files: &Files, remedy: &str) -> Result<(), Error> {
    match [&files.cert, &files.key].into_iter().find(|path| path.symlink_metadata().is_ok()) {
        Some(path) => Err(Error(format!("{} exists already; {remedy}", path.display()))),
        None => Ok(()),
    }
}

/// Each file appears whole, and a key is never readable by others, not even for a moment.
fn write_pair(files: &Files, cert: &[u8], key: &[u8], may_replace: bool) -> Result<(), Error> {
    let dir = files.cert.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let stage = |bytes: &[u8], mode| -> io::Result<NamedTempFile> {
        let mut file = NamedTempFile::new_in(dir)?;
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        Ok(file)
    };
    let write = || {
        for (file, path) in [(stage(key, 0o600)?, &files.key), (stage(cert, 0o644)?, &files.cert)] {
            if may_replace { file.persist(path) } else { file.persist_noclobber(path) }?;
        }
        File::open(dir)?.sync_all()
    };
    write().map_err(|error| Error(format!("cannot write {}: {error}", files.cert.display())))
}
