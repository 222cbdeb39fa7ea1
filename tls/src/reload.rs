//! The credentials in force, which follow their files.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, thread};

use parking_lot::RwLock;
use rustls::pki_types::ServerName;

use crate::credentials::{Credentials, server_name};
use crate::files::Contents;
use crate::{Error, Files, Identity};

const READ_EVERY: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(24 * 3600);
const WARN_BEFORE_EXPIRY: Duration = Duration::from_secs(14 * DAY.as_secs());

/// A certificate, its key and the CAs to trust. A thread rereads their files while any clone lives.
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    files: Files,
    serves: Vec<ServerName<'static>>,
    current: RwLock<Arc<Credentials>>,
    /// Rises after `current` has changed.
    version: AtomicU64,
}

impl Tls {
    /// For a program that only calls.
    pub fn load(files: Files) -> Result<Self, Error> {
        Self::load_for_node(files, &[])
    }

    /// For a node that others reach at `hosts`. Only a node's certificate that lists them all is taken.
    pub fn load_for_node(files: Files, hosts: &[&str]) -> Result<Self, Error> {
        let serves = hosts.iter().copied().map(server_name).collect::<Result<Vec<_>, _>>()?;
        let contents = files.read()?;
        let current = RwLock::new(Arc::new(Credentials::new(&files, &contents, &serves)?));
        let shared = Arc::new(Shared { files, serves, current, version: AtomicU64::new(0) });
        let (watcher, weak) = (Watcher::new(contents), Arc::downgrade(&shared));
        let spawned = thread::Builder::new().name("tls-reload".into()).spawn(move || watcher.run(&weak));
        spawned
            .map_err(|error| Error(format!("cannot start the thread that reloads certificates: {error}")))?;
        Ok(Self(shared))
    }

    /// This end's own.
    pub fn identity(&self) -> Identity {
        self.current().identity.clone()
    }

    pub(crate) fn current(&self) -> Arc<Credentials> {
        self.0.current.read().clone()
    }

    pub(crate) fn version(&self) -> u64 {
        self.0.version.load(Ordering::Acquire)
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tls").field(&self.0.files).finish()
    }
}

struct Watcher {
    in_force: Contents,
    last_read: Result<Contents, Error>,
    last_complaint: Option<Error>,
    warned_of_expiry: Option<Instant>,
}

impl Watcher {
    fn new(in_force: Contents) -> Self {
        Self { last_read: Ok(in_force.clone()), in_force, last_complaint: None, warned_of_expiry: None }
    }

    fn run(mut self, shared: &Weak<Shared>) {
        loop {
            thread::sleep(READ_EVERY);
            let Some(shared) = shared.upgrade() else { return };
            let complaint = self.reload(&shared).err();
            if let Some(error) = complaint.as_ref().filter(|_| complaint != self.last_complaint) {
                tracing::warn!("keeping the certificates in force: {error}");
            }
            self.last_complaint = complaint;
            self.warn_of_expiry(&shared);
        }
    }

    /// Acts only on what two readings in a row agree on. A list of CAs that is half written may well parse.
    fn reload(&mut self, shared: &Shared) -> Result<(), Error> {
        let read = shared.files.read();
        if std::mem::replace(&mut self.last_read, read.clone()) != read {
            return Ok(());
        }
        let contents = read?;
        if contents != self.in_force {
            let credentials = Credentials::new(&shared.files, &contents, &shared.serves)?;
            let identity = credentials.identity.clone();
            *shared.current.write() = Arc::new(credentials);
            shared.version.fetch_add(1, Ordering::Release);
            (self.in_force, self.warned_of_expiry) = (contents, None);
            tracing::info!(expires = %identity.expiry_date(), "reloaded {identity} and the CAs");
        }
        Ok(())
    }

    fn warn_of_expiry(&mut self, shared: &Shared) {
        let credentials = shared.current.read().clone();
        let (identity, is_due) = (&credentials.identity, |last: Instant| last.elapsed() >= DAY);
        if identity.expires < SystemTime::now() + WARN_BEFORE_EXPIRY
            && self.warned_of_expiry.is_none_or(is_due)
        {
            self.warned_of_expiry = Some(Instant::now());
            tracing::warn!("{identity} is valid only until {}; renew it", identity.expiry_date());
        }
    }
}
