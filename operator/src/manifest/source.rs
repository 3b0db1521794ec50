//! Finds manifest files and decodes them as text. All of it blocks.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use weir_crds::Size;

use super::{Finding, Place};

const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// The flags that limit the memory that one file can use.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct FileLimits {
    /// The largest file that is read
    #[arg(long, env = "WEIR_MAX_MANIFEST_SIZE", value_name = "SIZE", default_value = "32Mi")]
    max_manifest_size: Size,
    /// The most keys and values that the aliases of one YAML document may expand to
    #[arg(long, env = "WEIR_MAX_ALIAS_VALUES", value_name = "COUNT", default_value = "200000")]
    pub(super) max_alias_values: usize,
}

/// What the `-f` flags name.
pub(crate) struct Sources {
    paths: Vec<PathBuf>,
    pub(super) limits: FileLimits,
    /// Standard input and other pipes, which can be read only once.
    streams: Vec<Result<File, Finding>>,
}

/// The text of one file.
#[derive(Clone)]
pub(super) struct File {
    pub(super) name: String,
    pub(super) text: String,
    /// It was found in a folder, where not every YAML file is a manifest.
    pub(super) found: bool,
}

/// A value that changes whenever a file is added, removed or written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stamp(Vec<(PathBuf, Option<Version>)>);

/// A file's inode, size and time of change.
type Version = (u64, u64, i64, i64);

impl Sources {
    /// Takes files, folders and `-` for standard input, and reads the pipes among them.
    pub(crate) fn new(paths: &[PathBuf], limits: FileLimits) -> Self {
        let mut sources = Self { paths: Vec::new(), limits, streams: Vec::new() };
        for path in paths {
            if path.as_os_str() == "-" {
                let read = read_within(io::stdin(), limits);
                sources.streams.push(File::new("<stdin>".to_owned(), read, false));
            } else if path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) {
                sources.streams.push(File::read(path, false, limits));
            } else {
                sources.paths.push(path.clone());
            }
        }
        sources
    }

    /// Takes manifests that Weir has written itself, which have no aliases.
    pub(crate) fn of_text(name: &str, text: &str) -> Self {
        let file = File { name: name.to_owned(), text: text.to_owned(), found: false };
        let limits = FileLimits { max_manifest_size: Size(text.len()), max_alias_values: 0 };
        Self { paths: Vec::new(), limits, streams: vec![Ok(file)] }
    }

    pub(super) fn read(&self) -> impl Iterator<Item = Result<File, Finding>> {
        let files = self
            .list()
            .into_iter()
            .map(|path| File::read(&path, !self.paths.contains(&path), self.limits));
        files.chain(self.streams.iter().cloned())
    }

    pub(crate) fn stamp(&self) -> Stamp {
        let stamps = self.list().into_iter().map(|path| {
            let file = path.metadata().ok();
            (path, file.map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec())))
        });
        Stamp(stamps.collect())
    }

    fn list(&self) -> Vec<PathBuf> {
        let (mut files, mut seen) = (Vec::new(), BTreeSet::new());
        for path in &self.paths {
            collect(path, &mut files, &mut seen);
        }
        files
    }
}

/// Adds `path`, or the manifests below it in the order of their names. What cannot be listed is
/// added as it is, so that reading it reports why.
fn collect(path: &Path, files: &mut Vec<PathBuf>, seen: &mut BTreeSet<PathBuf>) {
    // Symbolic links may lead to one file twice, or form a cycle.
    if path.canonicalize().is_ok_and(|real| !seen.insert(real)) {
        return;
    }
    let entries = fs::read_dir(path).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let Ok(mut entries) = entries else {
        files.push(path.to_owned());
        return;
    };
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(fs::DirEntry::file_name);
    for path in entries.iter().map(fs::DirEntry::path) {
        let extension = path.extension().unwrap_or_default();
        if path.is_dir() || EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)) {
            collect(&path, files, seen);
        }
    }
}

impl File {
    fn read(path: &Path, found: bool, limits: FileLimits) -> Result<Self, Finding> {
        let bytes = fs::File::open(path).and_then(|file| read_within(file, limits));
        Self::new(path.display().to_string(), bytes, found)
    }

    fn new(name: String, bytes: io::Result<Vec<u8>>, found: bool) -> Result<Self, Finding> {
        let fault = |line, message| Finding::error(Place { file: name.clone(), line }, message);
        let bytes = bytes.map_err(|error| fault(None, format!("cannot be read: {error}")))?;
        let text = decode(&bytes).map_err(|line| {
            fault(Some(line), "this is neither UTF-8 nor UTF-16; save the file as UTF-8".to_owned())
        })?;
        Ok(Self { name, text, found })
    }
}

fn read_within(source: impl Read, limits: FileLimits) -> io::Result<Vec<u8>> {
    let (limit, mut bytes) = (limits.max_manifest_size, Vec::new());
    if source.take((limit.0 as u64).saturating_add(1)).read_to_end(&mut bytes)? > limit.0 {
        let cause = format!("it is over {limit}; split it, or raise --max-manifest-size");
        return Err(io::Error::other(cause));
    }
    Ok(bytes)
}

/// The text with `\n` for every line end, or the first line that cannot be decoded.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    // Without a byte-order mark, YAML tells UTF-16 by the zero half of the first character.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if damaged || text.contains('\0') {
        let mut lines = text.lines();
        return Err(lines.position(|line| line.contains(['\u{fffd}', '\0'])).unwrap_or(0) + 1);
    }
    // Files that were joined with `cat` have a mark at the start of each.
    Ok(text.replace("\n\u{feff}", "\n"))
}
