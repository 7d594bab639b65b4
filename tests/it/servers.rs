//! Real servers on loopback, each started and stopped by the test that needs it.

use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}; run scripts/test"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A PostgreSQL cluster in a temporary folder.
pub struct Postgres {
    pub folder: tempfile::TempDir,
    pub port: u16,
    /// The user and group to run as, where the tests run as root, which PostgreSQL refuses.
    account: Option<(u32, u32)>,
}

impl Postgres {
    pub const PASSWORD: &str = "s3cret-pw";

    pub fn start() -> Self {
        Self::start_with(|_| {})
    }

    /// Lets `prepare` change the data folder before the first start.
    pub fn start_with(prepare: impl FnOnce(&Self)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let id = |flag| run(Command::new("id").args([flag, "nobody"])).trim().parse().unwrap();
        let account = (folder.path().metadata().unwrap().uid() == 0).then(|| (id("-u"), id("-g")));
        let server = Self { folder, port: free_port(), account };
        server.own(server.folder.path());
        let password = server.folder.path().join("password");
        std::fs::write(&password, Self::PASSWORD).unwrap();
        let options = [
            "-U",
            "tester",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--locale=C",
            "--no-sync",
            "--pwfile",
        ];
        run(server.tool("initdb").arg("-D").arg(server.data()).args(options).arg(password));
        server.configure(&format!(
            "port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''",
            server.port
        ));
        prepare(&server);
        server.resume();
        server
    }

    /// A copy of this server as it is now, which answers reads and never catches up.
    pub fn lagging_standby(&self) -> Self {
        Self::start_with(|standby| {
            std::fs::remove_dir_all(standby.data()).unwrap();
            let options = ["--no-sync", "--checkpoint=fast", "-d", &self.url(), "-D"];
            run(standby.tool("pg_basebackup").args(options).arg(standby.data()));
            std::fs::write(standby.data().join("standby.signal"), "").unwrap();
            standby.own(&standby.data().join("standby.signal"));
            standby.configure(&format!("port = {}", standby.port));
        })
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// Gives a file to the server's user.
    pub fn own(&self, path: &Path) {
        self.account.into_iter().for_each(|(user, group)| {
            std::os::unix::fs::chown(path, Some(user), Some(group)).unwrap()
        });
    }

    pub fn configure(&self, lines: &str) {
        let path = self.data().join("postgresql.conf");
        std::fs::write(&path, format!("{}\n{lines}\n", std::fs::read_to_string(&path).unwrap()))
            .unwrap();
    }

    pub fn url(&self) -> String {
        format!("postgres://tester:{}@127.0.0.1:{}/postgres", Self::PASSWORD, self.port)
    }

    /// Runs statements, and gives their rows as lines of cells with `|` between.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        self.sql_at(&self.url(), statements)
    }

    /// The same in another of this server's databases.
    #[track_caller]
    pub fn sql_at(&self, url: &str, statements: &str) -> String {
        let flags = ["-X", "-q", "-A", "-t", "-v", "ON_ERROR_STOP=1", "-c", statements];
        run(self.tool("psql").env("PGCLIENTENCODING", "UTF8").arg(url).args(flags))
            .trim_end()
            .to_owned()
    }

    /// Stops the server as a crash would.
    pub fn crash(&self) {
        run(&mut self.control(&["stop", "-m", "immediate"]));
    }

    pub fn resume(&self) {
        run(self.control(&["start", "-l"]).arg(self.folder.path().join("log")));
    }

    fn control(&self, arguments: &[&str]) -> Command {
        let mut command = self.tool("pg_ctl");
        command.arg("-D").arg(self.data()).arg("-w").args(arguments);
        command
    }

    /// One of the server's programs, run as its user. `POSTGRES_BIN` names the folder of another version's.
    pub fn tool(&self, name: &str) -> Command {
        // Debian keeps the server's programs out of the path.
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let found = versions
            .map(|version| version.path().join("bin"))
            .filter(|bin| bin.join("initdb").exists())
            .max();
        let found = std::env::var_os("POSTGRES_BIN").map(PathBuf::from).or(found);
        let mut command = Command::new(found.unwrap_or_default().join(name));
        command.current_dir(self.folder.path()).env("HOME", self.folder.path());
        self.account.into_iter().for_each(|(user, group)| _ = command.uid(user).gid(group));
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.control(&["stop", "-m", "immediate"]).output();
    }
}

/// A program of the Python environment that the test command sets up.
pub fn python_tool(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("target/python/bin").join(name))
}

/// An S3 server with one bucket, `bucket`, which lasts across restarts.
pub struct S3 {
    pub folder: tempfile::TempDir,
    port: u16,
    process: Option<std::process::Child>,
}

impl S3 {
    pub fn start() -> Self {
        let mut server =
            Self { folder: tempfile::tempdir().unwrap(), port: free_port(), process: None };
        server.resume();
        server
    }

    pub fn settings(&self) -> Vec<(String, String)> {
        let endpoint = format!("http://127.0.0.1:{}", self.port);
        let settings = [
            ("AWS_ENDPOINT_URL", &*endpoint),
            ("AWS_ACCESS_KEY_ID", "tester"),
            ("AWS_SECRET_ACCESS_KEY", "tester-key"),
        ];
        settings
            .into_iter()
            .chain([("NO_PROXY", "127.0.0.1")])
            .map(|(name, value)| (name.into(), value.into()))
            .collect()
    }

    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub fn resume(&mut self) {
        let mut command = python_tool("python");
        command
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/s3_server.py"))
            .arg(self.port.to_string())
            .arg(self.folder.path());
        let process = self
            .process
            .insert(command.spawn().expect("there is no Python environment: run scripts/test"));
        crate::support::eventually("the S3 server listens", || {
            assert!(process.try_wait().unwrap().is_none(), "the S3 server has ended");
            std::net::TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.crash();
    }
}
