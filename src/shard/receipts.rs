//! The tokens of a shard's latest appends, by which a writer that lost a reply finds its own.
//!
//! The state also has the tokens of its latest records of any kind. But every snapshot adds two
//! records for its lease, so readers soon push a token out of those. Only appends push one out of these.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// How many tokens are kept, of appends and of all records.
pub(super) const RECEIPTS: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AppendReceipts {
    /// Every append with this record number or a later one is listed.
    from: u64,
    /// Record numbers, ascending, with their tokens.
    tokens: VecDeque<(u64, u64)>,
}

impl AppendReceipts {
    /// Receipts for the records from `seqno` on.
    pub(super) fn starting_at(seqno: u64) -> Self {
        Self { from: seqno, tokens: VecDeque::new() }
    }

    pub(super) fn add(&mut self, seqno: u64, token: u64) {
        self.tokens.push_back((seqno, token));
        if self.tokens.len() > RECEIPTS
            && let Some((dropped, _)) = self.tokens.pop_front()
        {
            self.from = dropped + 1;
        }
    }

    /// Whether the past record `seqno` is an append with this token, unless it is too far back.
    pub(super) fn lists(&self, seqno: u64, token: u64) -> Option<bool> {
        (seqno >= self.from).then(|| self.tokens.contains(&(seqno, token)))
    }
}
