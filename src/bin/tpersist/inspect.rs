//! `tpersist inspect`.

use clap::Args;
use indicatif::{HumanBytes, HumanCount};
use timely_persist::{Error, ErrorKind, Result, ShardInfo, Store, Time};

use crate::args::{KindArgs, StoreArgs};
use crate::describe::{self, frontier};
use crate::inspect_jobs;
use crate::output::{count, print, printable, table};

/// How many parts are shown to a person.
const PARTS_SHOWN: usize = 10;

/// Show a store's shards, groups and jobs, or all about one
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist inspect data orders --json\n  tpersist inspect data --job revenue"
)]
pub struct Inspect {
    #[command(flatten)]
    store: StoreArgs,

    /// The shard [default: list them all]
    shard: Option<String>,

    #[command(flatten)]
    kind: KindArgs,

    /// Print JSON: an object for a name, or else an array of all shards, groups or jobs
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
    facts.extend(
        shard.group.as_ref().map(|group| ("Commits with", printable(&group.replacen('/', " ", 1)))),
    );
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

/// Describes each of `names`. One that is damaged does not hide the others: its error goes to `outcome`.
fn each<Info>(
    names: Vec<String>,
    info: impl Fn(&str) -> Result<Info>,
    outcome: &mut Result<()>,
) -> Vec<Info> {
    let mut all = Vec::new();
    for name in names {
        *outcome = outcome.clone().and(info(&name).map(|own| all.push(own)));
    }
    all
}

impl Inspect {
    fn show<Info: serde::Serialize + ?Sized>(
        &self,
        info: &Info,
        text: impl Fn(&Info) -> String,
    ) -> Result<()> {
        if self.json { print_json(&info) } else { print(text(info)) }
    }

    pub fn run(self) -> Result<()> {
        let (store, KindArgs { group, job }) = (self.store.open_to_read()?, self.kind);
        let group_info = |name: &str| store.open_group::<Time>(name)?.info();
        let groups =
            |outcome: &mut _| Ok::<_, Error>(each(store.group_names()?, group_info, outcome));
        let jobs = |outcome: &mut _| {
            Ok::<_, Error>(each(store.job_names()?, |name| store.job_info(name), outcome))
        };
        let mut outcome: Result<()> = Ok(());
        match &self.shard {
            Some(name) if group => self.show(&group_info(name)?, inspect_jobs::group),
            Some(name) if job => self.show(&store.job_info(name)?, inspect_jobs::job),
            Some(name) => self.show(&info(&store, name)?, details),
            None if group => self.show(&groups(&mut outcome)?[..], inspect_jobs::groups),
            None if job => self.show(&jobs(&mut outcome)?[..], inspect_jobs::jobs),
            None => {
                let mut shards =
                    each(store.shard_names()?, |name| info(&store, name), &mut outcome);
                if self.json {
                    return print_json(&shards).and(outcome);
                }
                let (groups, jobs) = (groups(&mut outcome)?, jobs(&mut outcome)?);
                // A job's line has the size of its state.
                shards.retain(|shard| jobs.iter().all(|job| !job.state.contains(&shard.name)));
                let mut sections = vec![overview(&shards)];
                sections.extend((!groups.is_empty()).then(|| inspect_jobs::groups(&groups)));
                sections.extend((!jobs.is_empty()).then(|| inspect_jobs::jobs(&jobs)));
                print(sections.join("\n\n"))
            }
        }
        .and(outcome)
    }
}
