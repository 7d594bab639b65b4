//! Counts records as a state's `sourceStats` does, so that a lost record is noticed before its state
//! is saved.
//!
//! A state of one stream counts that stream's records since its last state. A state of all streams
//! counts those that no earlier state has counted. One run can have both kinds: database connectors
//! give the streams that they read in full states of their own, beside the `GLOBAL` one.

/// The records that have arrived since the states that last counted them.
pub struct RecordCounts {
    /// For each stream, those since its own last state.
    since_own: Vec<u64>,
    /// For each stream, those since its own last state or that of all, whichever came later.
    since_any: Vec<u64>,
    /// Those of streams that were not chosen, since the last state of all.
    strays: u64,
}

impl RecordCounts {
    pub fn new(streams: usize) -> Self {
        Self { since_own: vec![0; streams], since_any: vec![0; streams], strays: 0 }
    }

    /// Counts records of a chosen stream, or of another.
    pub fn add(&mut self, stream: Option<usize>, records: u64) {
        let Some(own) = stream else { return self.strays += records };
        self.since_own[own] += records;
        self.since_any[own] += records;
    }

    /// How many records have arrived for a state of one stream, or of all, that claims `sent`. Counting
    /// starts again from there.
    pub fn take(&mut self, stream: Option<usize>, sent: Option<f64>) -> u64 {
        use std::mem::take;
        let Some(own) = stream else {
            return self.since_any.iter_mut().map(take).sum::<u64>() + take(&mut self.strays);
        };
        // Whether a state of all has counted some of them already is the connector's choice.
        let (all, uncounted) = (take(&mut self.since_own[own]), take(&mut self.since_any[own]));
        if sent == Some(uncounted as f64) { uncounted } else { all }
    }
}
