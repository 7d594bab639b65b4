//! What the user has asked to capture, and the checks of it that need no server.

use std::time::Duration;

use super::handle::CaptureHandle;
use crate::batch::BufferOptions;
use crate::error::{Result, err};
use crate::storage::postgres::Server;

/// PostgreSQL cuts a longer name short.
const NAME_BYTES: usize = 63;

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub server: Server,
    /// As the user names them, which are the names of their shards too.
    pub tables: Vec<String>,
    pub slot: Option<String>,
    pub publication: Option<String>,
    pub afresh: bool,
    pub retain: Option<u64>,
    pub buffer: BufferOptions,
    pub retry_for: Option<Duration>,
    pub handle: CaptureHandle,
}

impl Settings {
    pub fn check_names(&self) -> Result<()> {
        let is_valid = |name: &String, allowed: fn(u8) -> bool| {
            (1..=NAME_BYTES).contains(&name.len()) && name.bytes().all(allowed)
        };
        let in_slot = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
        if !self.slot.iter().all(|name| is_valid(name, in_slot)) {
            return Err(err!(
                Usage,
                "a slot's name has 1 to {NAME_BYTES} lower-case letters, digits and underscores"
            ));
        }
        match self.publication.iter().all(|name| is_valid(name, |byte| byte != 0)) {
            true => Ok(()),
            false => Err(err!(Usage, "a publication's name has 1 to {NAME_BYTES} bytes")),
        }
    }
}
