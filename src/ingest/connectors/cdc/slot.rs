//! The replication slot, which keeps the server's log for the capture.
//!
//! A server that is asked for changes from before a slot's position starts at that position, without an
//! error. So the position is compared with the stored one, and once more when the stream holds the slot
//! and nobody can move it any more. A slot that was dropped and made again is ahead too.

use std::time::{Duration, Instant};

use super::database::{Database, HANDOVER, cell};
use crate::error::{Error, Hint, Result, err};
use crate::ingest::connectors::sql::postgres_types::literal;
use crate::storage::postgres::{Lsn, ReplicationConnection, sql_state};
use crate::storage::sql::quote;

pub(super) struct Slot<'a> {
    pub database: &'a Database<'a>,
    pub name: String,
}

/// A slot as the server has it.
pub(super) struct SlotStatus {
    /// Whether it decodes this database with `pgoutput`.
    pub is_suitable: bool,
    /// Whether the server has given up the log that it needs.
    is_lost: bool,
    confirmed: Lsn,
    /// The server's process that is using it, or 0.
    user: u32,
}

/// The error for a stream that cannot go on where the shards are.
pub(super) fn gap(why: &str) -> Error {
    err!(
        Conflict,
        [afresh = Hint::Afresh],
        "{why}, so changes would be missed. The shards are right as of their last commit: run once with \
         {afresh} to copy the tables again, which stores only the difference"
    )
}

impl Slot<'_> {
    fn status(&self) -> Result<Option<SlotStatus>> {
        let rows = self.database.rows(format!(
            "SELECT coalesce(plugin = 'pgoutput' AND database = current_database(), false),
                coalesce(wal_status = 'lost' OR to_jsonb(s) ->> 'invalidation_reason' IS NOT NULL, false),
                coalesce(confirmed_flush_lsn, '0/0'), coalesce(active_pid, 0)
            FROM pg_replication_slots s WHERE slot_name = {}",
            literal(&self.name)
        ))?;
        if rows.is_empty() {
            return Ok(None);
        }
        let (is_suitable, is_lost) =
            (cell::<char>(&rows, 0)? == 't', cell::<char>(&rows, 1)? == 't');
        Ok(Some(SlotStatus {
            is_suitable,
            is_lost,
            confirmed: cell(&rows, 2)?,
            user: cell(&rows, 3)?,
        }))
    }

    pub fn exists(&self) -> Result<bool> {
        Ok(self.status()?.is_some())
    }

    /// The slot, if there is one, once the last capture's stream has let go of it.
    pub fn idle_status(&self) -> Result<Option<SlotStatus>> {
        let started = Instant::now();
        loop {
            match self.status()? {
                Some(SlotStatus { user: user @ 1.., .. }) if started.elapsed() > HANDOVER => {
                    let name = &self.name;
                    return Err(err!(
                        Transient,
                        "the server's process {user} is using the slot `{name}`"
                    ));
                }
                Some(SlotStatus { user: 1.., .. }) => std::thread::sleep(Duration::from_millis(20)),
                status => return Ok(status),
            }
        }
    }

    /// Why a slot with this `status` cannot stream from `position`, if it cannot.
    pub fn fault(&self, status: Option<&SlotStatus>, position: Lsn) -> Option<String> {
        let fault = match status {
            None => "no longer exists".to_owned(),
            Some(SlotStatus { is_suitable: false, .. }) => "is now of another kind".to_owned(),
            Some(SlotStatus { is_lost: true, .. }) => {
                "has fallen so far behind that the server gave up its log".to_owned()
            }
            Some(SlotStatus { confirmed, .. }) if *confirmed > position => format!(
                "is at {confirmed}, beyond the stored position {position}: it was advanced, made again or read by another"
            ),
            Some(_) => return None,
        };
        Some(format!("the slot `{}` {fault}", self.name))
    }

    /// Starts to stream the transactions from `position` on.
    pub fn stream(
        &self,
        connection: &mut ReplicationConnection,
        publication: &str,
        position: Lsn,
    ) -> Result<()> {
        let (slot, publication) = (quote(&self.name), literal(&quote(publication)));
        let started = connection.start_stream(&format!(
            "START_REPLICATION SLOT {slot} LOGICAL {position} (proto_version '1', publication_names {publication})"
        ));
        // Before the first acknowledgement, which could move the slot back and so hide a gap.
        if let Some(fault) = self.fault(self.status()?.as_ref(), position) {
            return Err(gap(&fault));
        }
        started.map_err(in_use_may_pass)?;
        connection.acknowledge(position);
        Ok(())
    }

    pub fn remove(&self) -> Result<()> {
        let sql = format!("SELECT pg_drop_replication_slot({})", literal(&self.name));
        self.database.rows(sql).map(drop).map_err(in_use_may_pass)
    }
}

fn in_use_may_pass(error: Error) -> Error {
    if sql_state(&error) == Some("55006") { Error::transient(error) } else { error }
}
