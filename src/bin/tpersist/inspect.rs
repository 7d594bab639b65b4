//! `tpersist inspect`.

use clap::Args;
use indicatif::{HumanBytes, HumanCount};
use timely_persist::{Error, ErrorKind, Result, ShardInfo, Store, Time};

use crate::args::StoreArgs;
use crate::describe;
use crate::output::{count, print, printable, table};

/// How many parts are shown to a person.
const PARTS_SHOWN: usize = 10;

/// Show a store's shards, or all about one
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist inspect data orders --json")]
pub struct Inspect {
    #[command(flatten)]
    store: StoreArgs,

    /// The shard [default: list them all]
    shard: Option<String>,

    /// Print JSON: an object for a shard, an array of them for a store
    #[arg(long)]
    json: bool,
}

fn info(store: &Store, name: &str) -> Result<ShardInfo> {
    store.open_shard::<Time>(name)?.info()
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(
        serde_json::to_string_pretty(value)
            .map_err(|cause| Error::new(ErrorKind::Internal, cause))?,
    )
}

fn frontier(times: &[Time]) -> String {
    if times.is_empty() {
        "sealed".to_owned()
    } else {
        times.iter().map(Time::to_string).collect::<Vec<_>>().join(" ")
    }
}

fn overview(shards: &[ShardInfo]) -> String {
    let row = |shard: &ShardInfo| {
        let (updates, bytes) =
            (HumanCount(shard.updates).to_string(), HumanBytes(shard.bytes).to_string());
        vec![
            printable(&shard.name),
            frontier(&shard.since),
            frontier(&shard.upper),
            updates,
            bytes,
            shard.parts.len().to_string(),
        ]
    };
    let header = ["SHARD", "SINCE", "UPPER", "UPDATES", "SIZE", "PARTS"].map(String::from).to_vec();
    table(&[header].into_iter().chain(shards.iter().map(row)).collect::<Vec<_>>(), &[1, 2, 3, 4, 5])
}

fn details(shard: &ShardInfo) -> String {
    let inline = match shard.inline_updates {
        0 => String::new(),
        updates => format!(", and {} in the log", count(updates, "update")),
    };
    let (parts, runs) =
        (count(shard.parts.len() as u64, "part"), count(shard.runs as u64, "sorted run"));
    let mut facts = vec![
        ("Shard", printable(&shard.name)),
        (
            "Times",
            format!(
                "{}, since {}, upper {}",
                shard.time_type,
                frontier(&shard.since),
                frontier(&shard.upper)
            ),
        ),
        ("Stored", format!("{}, {}", count(shard.updates, "update"), HumanBytes(shard.bytes))),
        ("Layout", format!("{runs}: {parts}{inline}")),
    ];
    facts.extend(shard.row_type.as_ref().map(|rows| ("Rows", printable(rows))));
    facts.extend(
        shard.holds.iter().map(|(name, time)| ("Hold", format!("{} at {time}", printable(name)))),
    );
    facts.extend((shard.leases > 0).then(|| ("In use", count(shard.leases as u64, "lease"))));
    facts.extend(shard.checkpoint.iter().flat_map(|state| describe::source(state.get())));
    let mut sections = vec![table(
        &facts.into_iter().map(|(name, fact)| vec![name.to_owned(), fact]).collect::<Vec<_>>(),
        &[],
    )];

    let mut columns = vec![["COLUMN", "TYPE", ""].map(String::from).to_vec()];
    for column in &shard.columns {
        let key = shard
            .key
            .iter()
            .position(|name| *name == column.name)
            .map(|place| format!("key {}", place + 1));
        let notes: Vec<String> =
            key.into_iter().chain((!column.nullable).then(|| "not null".to_owned())).collect();
        columns.push(vec![
            printable(&column.name),
            describe::column_type(&column.data_type),
            notes.join(", "),
        ]);
    }
    sections.push(table(&columns, &[]));

    let mut parts = vec![["UPDATES", "SIZE", "PART"].map(String::from).to_vec()];
    for part in shard.parts.iter().take(PARTS_SHOWN) {
        parts.push(vec![
            HumanCount(part.updates).to_string(),
            HumanBytes(part.bytes).to_string(),
            part.path.clone(),
        ]);
    }
    if shard.parts.len() > PARTS_SHOWN {
        parts.push(vec![
            String::new(),
            String::new(),
            format!("and {} more", shard.parts.len() - PARTS_SHOWN),
        ]);
    }
    sections.extend((parts.len() > 1).then(|| table(&parts, &[0, 1])));
    sections.join("\n\n")
}

impl Inspect {
    pub fn run(self) -> Result<()> {
        let store = self.store.open_to_read()?;
        if let Some(name) = &self.shard {
            let shard = info(&store, name)?;
            return if self.json { print_json(&shard) } else { print(details(&shard)) };
        }
        // One damaged shard does not hide the others.
        let (mut shards, mut outcome) = (Vec::new(), Ok(()));
        for name in store.shard_names()? {
            outcome = outcome.and(info(&store, &name).map(|shard| shards.push(shard)));
        }
        if self.json { print_json(&shards) } else { print(overview(&shards)) }.and(outcome)
    }
}
