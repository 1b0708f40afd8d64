//! The creations, renames and removals that no fsync of their folder has covered yet.
//!
//! Each is kept as moves that can be reversed: files are created from limbo, and removed to it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rand::RngExt;
use rand::rngs::StdRng;
use rustix::fs::renameat;

use crate::{Disk, OsDisk, parent};

/// An entry of a folder, which stays the same if that folder is renamed.
#[derive(Debug)]
struct Name {
    folder: fs::File,
    key: (u64, OsString),
}

impl Name {
    fn of(path: &Path) -> io::Result<Self> {
        let folder = fs::File::open(parent(path))?;
        let name = path.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
        Ok(Self { key: (folder.metadata()?.ino(), name.to_owned()), folder })
    }

    fn move_to(&self, to: &Self) -> io::Result<()> {
        Ok(renameat(&self.folder, &self.key.1, &to.folder, &to.key.1)?)
    }

    fn has_folder(&self) -> bool {
        self.folder.metadata().is_ok_and(|folder| folder.nlink() > 0)
    }
}

#[derive(Debug)]
struct Change {
    step: u64,
    /// The name that was given or taken away.
    name: Name,
    /// Where the file that now has the name came from, unless this is a removal.
    source: Option<Name>,
    /// Where in limbo the file that had the name is.
    displaced: Option<PathBuf>,
}

#[derive(Debug)]
pub struct Names {
    limbo: PathBuf,
    changes: Vec<Change>,
}

impl Names {
    pub fn new(limbo: &Path) -> io::Result<Self> {
        if limbo.try_exists()? {
            fs::remove_dir_all(limbo)?;
        }
        fs::create_dir_all(limbo)?;
        Ok(Self { limbo: limbo.to_owned(), changes: Vec::new() })
    }

    pub fn create(&mut self, step: u64, path: &Path) -> io::Result<()> {
        let unborn = self.limbo.join(format!("new-{step}"));
        fs::File::create(&unborn)?;
        self.rename(step, &unborn, path)
    }

    pub fn rename(&mut self, step: u64, from: &Path, to: &Path) -> io::Result<()> {
        let (source, name) = (Name::of(from)?, Name::of(to)?);
        let displaced = to.is_file().then(|| self.limbo.join(step.to_string()));
        displaced.iter().try_for_each(|kept| fs::hard_link(to, kept))?;
        source.move_to(&name)?;
        self.changes.push(Change { step, name, source: Some(source), displaced });
        Ok(())
    }

    pub fn remove(&mut self, step: u64, path: &Path) -> io::Result<()> {
        let (name, kept) = (Name::of(path)?, self.limbo.join(step.to_string()));
        fs::rename(path, &kept)?;
        self.changes.push(Change { step, name, source: None, displaced: Some(kept) });
        Ok(())
    }

    pub fn synced(&mut self, folder: &fs::File, through: u64) -> io::Result<()> {
        let inode = folder.metadata()?.ino();
        let is_final = |change: &mut Change| {
            (change.name.key.0 == inode && change.step <= through) || !change.name.has_folder()
        };
        let mut gone = self.changes.extract_if(.., is_final).filter_map(|change| change.displaced);
        gone.try_for_each(|kept| OsDisk.remove(&kept))
    }

    /// Undoes the changes. With luck some stay, and so then do all earlier ones to their names.
    pub fn lose_all(&mut self, mut luck: Option<&mut StdRng>) -> io::Result<()> {
        let mut settled = HashSet::new();
        for Change { name, source, displaced, .. } in self.changes.drain(..).rev() {
            let names = || source.iter().chain([&name]);
            if luck.as_mut().is_some_and(|luck| luck.random())
                || names().any(|name| settled.contains(&name.key) || !name.has_folder())
            {
                settled.extend(names().map(|name| name.key.clone()));
                continue;
            }
            source.iter().try_for_each(|source| name.move_to(source))?;
            displaced.iter().try_for_each(|kept| Name::of(kept)?.move_to(&name))?;
        }
        Ok(())
    }
}
