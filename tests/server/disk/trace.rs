//! Makes, from what the shim has recorded, the disk that a loss of power at any point could have left.
//!
//! Only a file's own sync keeps its bytes and its size, and only a folder's own sync keeps its entries.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use fastrand::Rng;

const HEAD_BYTES: usize = 32;
const SECTOR_BYTES: usize = 512;

/// Each entry's inode, whether it is a folder, and its name.
type Listing = Vec<(u64, bool, String)>;

#[derive(Default)]
struct File {
    synced: Vec<u8>,
    size: usize,
    /// The writes since the last sync, each with its offset.
    unsynced: Vec<(usize, Vec<u8>)>,
}

#[derive(Default)]
pub struct Replay {
    root: u64,
    files: HashMap<u64, File>,
    /// The last listing that was synced, and those since.
    folders: HashMap<u64, Vec<Listing>>,
    /// The bytes of the trace that have been played.
    played: usize,
}

pub struct Record<'a> {
    /// `W`rite, `S`ync of a file, or `L`isting of a folder.
    pub kind: u8,
    inode: u64,
    /// A write's offset, a file's size, or whether a listing is synced.
    number: usize,
    bytes: &'a [u8],
    /// The offset in the trace at which this record ends.
    pub end: usize,
}

pub fn records(trace: &[u8], mut end: usize) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || {
        let head = trace.get(end..end + HEAD_BYTES)?.as_chunks::<8>().0;
        let [kind, inode, number, length] = [0, 1, 2, 3].map(|index| u64::from_ne_bytes(head[index]));
        let bytes = trace.get(end + HEAD_BYTES..)?.get(..length as usize)?;
        end += HEAD_BYTES + bytes.len();
        Some(Record { kind: kind as u8, inode, number: number as usize, bytes, end })
    })
}

impl Replay {
    /// Starts from the files under `root`, which all count as synced.
    pub fn of(root: &Path) -> Self {
        let mut replay = Self::default();
        replay.root = replay.take_in(root);
        replay
    }

    fn take_in(&mut self, path: &Path) -> u64 {
        let inode = path.metadata().unwrap().ino();
        if let Ok(entries) = path.read_dir() {
            let entry = |entry: fs::DirEntry| {
                (self.take_in(&entry.path()), entry.path().is_dir(), entry.file_name().into_string().unwrap())
            };
            let listing = entries.map(Result::unwrap).map(entry).collect();
            self.folders.insert(inode, vec![listing]);
        } else {
            let synced = fs::read(path).unwrap();
            self.files.insert(inode, File { size: synced.len(), synced, unsynced: Vec::new() });
        }
        inode
    }

    /// Plays on to the end of `trace`.
    pub fn play(&mut self, trace: &[u8]) {
        for Record { kind, inode, number, bytes, end } in records(trace, self.played) {
            self.played = end;
            match kind {
                b'W' => self.files.entry(inode).or_default().unsynced.push((number, bytes.to_vec())),
                b'S' => {
                    let file = self.files.entry(inode).or_default();
                    for (offset, bytes) in file.unsynced.drain(..) {
                        let gap = (offset + bytes.len()).saturating_sub(file.synced.len());
                        file.synced.append(&mut vec![0; gap]);
                        file.synced[offset..][..bytes.len()].copy_from_slice(&bytes);
                    }
                    file.size = number;
                    file.synced.truncate(number);
                }
                _ => {
                    let entry = |line: &str| {
                        let [inode, is_folder, name] = *line.splitn(3, ' ').collect::<Vec<_>>() else {
                            panic!("{line}")
                        };
                        (inode.parse().unwrap(), is_folder == "1", name.to_owned())
                    };
                    let listings = self.folders.entry(inode).or_insert_with(|| vec![Vec::new()]);
                    listings.retain(|_| number == 0);
                    listings.push(str::from_utf8(bytes).unwrap().lines().map(entry).collect());
                }
            }
        }
    }

    /// With `luck`, some of what was not synced has reached the disk too: any sectors, and any state of each folder.
    pub fn cut_power(&self, into: &Path, mut luck: Option<&mut Rng>) {
        self.write_folder(self.root, into, &mut luck);
    }

    fn write_folder(&self, inode: u64, path: &Path, luck: &mut Option<&mut Rng>) {
        fs::create_dir_all(path).unwrap();
        let Some(listings) = self.folders.get(&inode) else { return };
        for (inode, is_folder, name) in &listings[luck.as_mut().map_or(0, |luck| luck.usize(..listings.len()))] {
            if *is_folder {
                self.write_folder(*inode, &path.join(name), luck);
                continue;
            }
            let written = fs::File::create(path.join(name)).unwrap();
            let Some(file) = self.files.get(inode) else { continue };
            written.write_all_at(&file.synced, 0).unwrap();
            written.set_len(file.size as u64).unwrap();
            let Some(luck) = luck else { continue };
            let share = luck.choice([0.5, 0.9, 0.999, 1.0]).unwrap();
            for (offset, bytes) in &file.unsynced {
                let (first, rest) = bytes.split_at(bytes.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
                let mut offset = *offset as u64;
                for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                    if luck.f64() < share {
                        written.write_all_at(sector, offset).unwrap();
                    }
                    offset += sector.len() as u64;
                }
            }
        }
    }
}
