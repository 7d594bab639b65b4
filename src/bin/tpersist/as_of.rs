//! The time at which a command reads a shard.

use timely_persist::{Arrow, Error, ErrorKind, Result, Shard, Time};

/// Opens a read at the `given` time, or else at the newest complete one. `None` for a shard that has neither a
/// complete time nor any update.
pub fn read_as_of<R>(
    shard: &Shard<Arrow, Time>,
    given: Option<&Time>,
    open: impl Fn(&Time) -> Result<R>,
) -> Result<Option<R>> {
    if let Some(time) = given {
        return open(time).map(Some);
    }
    // A writer with a short retention may move since past the newest time as it is picked.
    let mut tries = 0..100;
    while let Some(time) = shard.latest()? {
        match open(&time) {
            Err(error) if error.kind() == ErrorKind::Unreadable && tries.next().is_some() => {}
            opened => return opened.map(Some),
        }
    }
    match shard.info()?.updates {
        0 => Ok(None),
        _ => Err(Error::new(
            ErrorKind::Unreadable,
            "no complete time comes after all updates: choose one with --as-of",
        )),
    }
}
