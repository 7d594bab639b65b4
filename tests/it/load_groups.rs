//! Loads of several members of a group: one upper, and in a database one transaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use timely_persist::load::{ExportFormat, Load, Loaded, LoaderKind};
use timely_persist::storage::Operation;
use timely_persist::{
    Appended, BufferOptions, Description, ErrorKind, Group, Result, Shard, Store, timely,
};

use crate::load_folder::files;
use crate::load_tables::{Database, run, sqlite};
use crate::support::{World, assert_error, eventually, never_inline};

/// The shards `NAME_a` and `NAME_b`. After a commit at time `t` they have the one row `t`.
#[derive(Clone)]
struct Pair {
    store: Store,
    group: Group<u64>,
    shards: [Shard<u64, u64>; 2],
}

impl Pair {
    /// The shards are not in the group yet.
    fn apart(store: &Store, name: &str) -> Self {
        let shards = ["a", "b"].map(|own| store.shard(&format!("{name}_{own}")).unwrap());
        Self { store: store.clone(), group: store.group(name).unwrap(), shards }
    }

    fn new(store: &Store, name: &str) -> Self {
        let pair = Self::apart(store, name);
        pair.join();
        pair
    }

    fn join(&self) {
        self.shards.iter().for_each(|shard| self.group.add(shard).unwrap());
    }

    /// Commits the next time, with `extra` for the second shard alone, and gives that time.
    fn advance_with(&self, extra: Option<(u64, i64)>) -> u64 {
        let time = self.group.upper().unwrap()[0];
        let times = Description::between(time, time + 1);
        let options = if time % 3 == 1 { never_inline() } else { BufferOptions::default() };
        let [a, b] = [(0, None), (1, extra)].map(|(at, extra)| {
            let mut batch = self.shards[at].batch_with(times.clone(), &options).unwrap();
            let old = time.checked_sub(1).map(|old| (old, -1));
            for (row, diff) in [Some((time, 1)), old, extra].into_iter().flatten() {
                batch.add(&row, time, diff).unwrap();
            }
            batch.finish().unwrap()
        });
        assert_eq!(self.group.compare_and_append(&[&a, &b], &times).unwrap(), Appended::Committed);
        time
    }

    fn advance(&self) -> u64 {
        self.advance_with(None)
    }

    fn load(&self, load: &Load) -> Result<Vec<Loaded>> {
        load.run(timely::Config::process(2), &self.store, self.shards.iter().map(Shard::name))
    }
}

impl Database<'_> {
    fn loads_groups(&self) {
        self.commits_no_member_if_one_fails();
        self.follows_shards_into_a_group();
        self.commits_no_member_once_one_is_taken_over();
        self.brings_a_member_up_to_the_others();
    }

    /// The rows of both tables of a [`Pair`], as one statement sees them.
    fn pair(&self, name: &str) -> String {
        (self.sql)(&format!("SELECT a.value, b.value FROM {name}_a AS a, {name}_b AS b"))
    }

    fn commits_no_member_if_one_fails(&self) {
        let pair = Pair::new(&Store::in_memory().unwrap(), "fails");
        pair.advance();
        pair.load(&self.load).unwrap();
        let progress = || (self.sql)("SELECT progress FROM _tpersist_progress ORDER BY shard");
        let before = progress();
        pair.advance_with(Some((99, -1)));
        assert_error(pair.load(&self.load), ErrorKind::BadData, &["table `fails_b` lacks"]);
        assert_eq!((self.pair("fails"), progress()), ("0|0".to_owned(), before));
        pair.advance_with(Some((99, 1)));
        for loaded in pair.load(&self.load).unwrap() {
            assert_eq!((loaded.inserted, loaded.deleted, loaded.commits), (1, 1, 1));
        }
        assert_eq!(self.pair("fails"), "2|2");
    }

    fn follows_shards_into_a_group(&self) {
        let pair = Pair::apart(&Store::in_memory().unwrap(), "live");
        let [idle, stop] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
        let (idling, stopped) = (Arc::clone(&idle), Arc::clone(&stop));
        // The follower waits whenever it has read a batch, so that each moment within a turn is looked at.
        let (pause, pauses) = std::sync::mpsc::channel::<std::sync::mpsc::Sender<()>>();
        let follow = self.load.clone().follow_while(move || {
            idling.store(true, SeqCst);
            !stopped.load(SeqCst)
        });
        let follow = follow.progress(move |_| {
            let (resume, resumed) = std::sync::mpsc::channel();
            let _ = pause.send(resume).map_err(drop).map(|()| resumed.recv());
        });
        let own = pair.clone();
        let follower = std::thread::spawn(move || own.load(&follow));
        eventually("the load is idle", || idle.load(SeqCst));
        pair.join();
        let mut before = String::new();
        for _ in 0..4 {
            let (time, mut looks) = (pair.advance(), 0);
            let rows = || (self.sql)("SELECT * FROM live_a UNION ALL SELECT * FROM live_b");
            let after = format!("{time}\n{time}");
            eventually("it follows", || {
                for _resume in pauses.try_iter() {
                    assert_eq!(rows(), before);
                    looks += 1;
                }
                rows() == after
            });
            assert!(looks >= 2);
            before = after;
        }
        stop.store(true, SeqCst);
        follower.join().unwrap().unwrap();
    }

    fn commits_no_member_once_one_is_taken_over(&self) {
        let pair = Pair::new(&Store::in_memory().unwrap(), "taken");
        pair.advance();
        let (own, plain) = (pair.clone(), self.load.clone());
        let follow = self.load.clone().follow_while(move || {
            assert_eq!(own.advance(), 1, "the load goes on without its fence");
            run(&plain, &own.store, "taken_b").is_ok()
        });
        assert_error(pair.load(&follow), ErrorKind::Conflict, &["`taken_b`", "fenced and stops"]);
        assert_eq!(self.pair("taken"), "0|1");
    }

    fn brings_a_member_up_to_the_others(&self) {
        let pair = Pair::new(&Store::in_memory().unwrap(), "late");
        let commits = || Vec::from_iter(pair.load(&self.load).unwrap().iter().map(|l| l.commits));
        pair.advance();
        run(&self.load, &pair.store, "late_a").unwrap();
        assert_eq!((commits(), self.pair("late")), (vec![0, 1], "0|0".to_owned()));
        pair.advance();
        run(&self.load, &pair.store, "late_b").unwrap();
        pair.advance();
        assert_eq!((commits(), self.pair("late")), (vec![1, 1], "2|2".to_owned()));
        assert_eq!(commits(), [0, 0]);
    }
}

#[test]
fn sqlite_loads_a_group_in_one_transaction() {
    for loader in [LoaderKind::Direct, LoaderKind::Insert] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out.db");
        let load = Load::to(format!("sqlite://{}", path.display())).loader(loader);
        Database { load, sql: &|sql| sqlite(&path, sql) }.loads_groups();
    }
}

#[test]
fn members_are_loaded_to_one_upper_while_the_group_commits() {
    let (world, folder) = (World::default(), tempfile::tempdir().unwrap());
    let (writer, reader) = (Pair::new(&world.healthy(), "busy"), world.manual(&world.faults));
    let (reader, last) = (Pair::apart(&reader, "busy"), Arc::new(AtomicU64::new(0)));
    let written = Arc::clone(&last);
    // No two reads of the load find the same upper.
    world.faults.script(move |operation, _| {
        if operation == Operation::Scan {
            written.store(writer.advance(), SeqCst);
        }
        None
    });
    let load = Load::to(folder.path().to_str().unwrap()).format(ExportFormat::JsonLines);
    for _ in 0..2 {
        let before = last.load(SeqCst);
        let loaded = reader.load(&load).unwrap();
        assert_eq!(loaded[0].upper, loaded[1].upper);
        let time: u64 = loaded[0].upper[0].to_string().parse::<u64>().unwrap() - 1;
        assert!(before < time && time < last.load(SeqCst));
        for table in ["busy_a", "busy_b"] {
            let files = files(&folder.path().join(table));
            let text = std::fs::read_to_string(files.last().unwrap()).unwrap();
            let rows = text.lines().map(|line| serde_json::from_str(line).unwrap());
            let added = rows.filter(|row: &serde_json::Value| row["_diff"] == 1);
            assert_eq!(Vec::from_iter(added.map(|row| row["value"].clone())), [time]);
        }
    }
    world.faults.heal();
}

#[cfg(feature = "cli")]
mod postgres {
    use super::*;
    use crate::command::Sandbox;
    use crate::load_command::cluster;
    use crate::load_postgres::{STAGING, proxy};
    use crate::servers::Postgres;

    fn check(loader: LoaderKind, flag: &str) {
        let server = Postgres::start_with(|server| server.configure("fsync = off"));
        let load = Load::to(server.url()).loader(loader);
        let database = Database { load, sql: &|sql| server.sql(sql) };
        database.loads_groups();
        a_lost_reply_repeats_no_member(&server, &database, loader);
        a_cluster_commits_once(&server, flag);
        assert_eq!(server.sql(STAGING), "0");
    }

    #[test]
    fn the_direct_loader_loads_a_group_in_one_transaction() {
        check(LoaderKind::Direct, "direct");
    }

    #[test]
    fn the_insert_loader_loads_a_group_in_one_transaction() {
        check(LoaderKind::Insert, "insert");
    }

    /// How many transactions wrote the rows and the progress that a [`Pair`]'s tables have now.
    fn transactions(server: &Postgres, name: &str) -> String {
        server.sql(&format!(
            "SELECT count(DISTINCT xmin::text) FROM (SELECT xmin FROM {name}_a UNION ALL SELECT xmin FROM {name}_b \
             UNION ALL SELECT xmin FROM _tpersist_progress WHERE starts_with(shard, '{name}')) AS written"
        ))
    }

    fn a_lost_reply_repeats_no_member(server: &Postgres, database: &Database, loader: LoaderKind) {
        let pair = Pair::new(&Store::in_memory().unwrap(), "lost");
        pair.advance();
        pair.load(&database.load).unwrap();
        for lands in [true, false] {
            for cut in 0.. {
                let (time, (port, commits)) = (pair.advance(), proxy(server.port, cut, lands));
                let url = server.url().replace(&format!(":{}/", server.port), &format!(":{port}/"));
                for loaded in pair.load(&Load::to(url).loader(loader)).unwrap() {
                    assert_eq!((loaded.inserted, loaded.deleted, loaded.commits), (1, 1, 1));
                }
                assert_eq!(database.pair("lost"), format!("{time}|{time}"));
                if commits.load(SeqCst) <= cut {
                    assert!(cut >= 7);
                    break;
                }
            }
        }
    }

    fn a_cluster_commits_once(server: &Postgres, loader: &str) {
        let sandbox = Sandbox::new();
        let pair = Pair::new(&Store::open(sandbox.path("data")).unwrap(), "spread");
        // In the second load, a published table needs a transaction of its own first.
        for change in [
            "SELECT",
            "ALTER TABLE spread_b REPLICA IDENTITY DEFAULT; CREATE PUBLICATION own FOR TABLE spread_b",
        ] {
            server.sql(change);
            let time = pair.advance();
            let line =
                format!("load data spread_a spread_b --to {} --loader {loader}", server.url());
            cluster(&sandbox, &line);
            assert_eq!(server.sql("SELECT * FROM spread_a, spread_b"), format!("{time}|{time}"));
            assert_eq!(transactions(server, "spread"), "1");
        }
    }
}
