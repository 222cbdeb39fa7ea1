//! A file that a measurement writes when it has ended.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};

pub struct OutputFile<'a>(&'a Path);

impl<'a> OutputFile<'a> {
    /// Finds a bad path before the time is spent, and leaves what is there as it is.
    pub fn check(path: &'a Path) -> Result<Self> {
        let (file, is_new) = (Self(path), path.symlink_metadata().is_err());
        File::options().create(true).append(true).open(path).with_context(|| file.failure())?;
        if is_new {
            fs::remove_file(path).with_context(|| file.failure())?;
        }
        Ok(file)
    }

    pub fn write(&self, text: &str) -> Result<()> {
        fs::write(self.0, text).with_context(|| self.failure())
    }

    fn failure(&self) -> String {
        format!("cannot write {}; choose a file in a folder that exists and is writable", self.0.display())
    }
}
