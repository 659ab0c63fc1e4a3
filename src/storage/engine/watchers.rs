//! Wakes the tasks that wait for a log or a kind of key to change. A back end signals a change only once a snapshot
//! shows it.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::store::LogId;

#[derive(Default)]
pub struct Watchers {
    logs: Mutex<HashMap<LogId, watch::Sender<()>>>,
    /// The watchers of keys, by the keys' tag (their first byte).
    keys: Mutex<HashMap<u8, watch::Sender<()>>>,
}

impl Watchers {
    pub fn of_log(&self, log: LogId) -> watch::Receiver<()> {
        self.logs.lock().entry(log).or_default().subscribe()
    }

    pub fn of_keys(&self, tag: u8) -> watch::Receiver<()> {
        self.keys.lock().entry(tag).or_default().subscribe()
    }

    pub fn keys_changed(&self, tags: &[bool; 256]) {
        self.keys.lock().iter().filter(|(tag, _)| tags[usize::from(**tag)]).for_each(|(_, keys)| keys.send_replace(()));
    }

    pub fn log_changed(&self, log: LogId, is_dropped: bool) {
        let mut logs = self.logs.lock();
        if logs.get(&log).is_some_and(|watcher| watcher.send(()).is_err() || is_dropped) {
            logs.remove(&log);
        }
    }

    pub fn anything_changed(&self) {
        self.keys_changed(&[true; 256]);
        self.logs.lock().retain(|_, watcher| watcher.send(()).is_ok());
    }
}
