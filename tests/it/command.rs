//! Runs `tpersist` as a user would, in an empty folder.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    /// Sends `SIGKILL`, and tells whether that is what ended the process. If not, it must have
    /// succeeded.
    #[track_caller]
    pub fn kill(&mut self) -> bool {
        let status = self.0.kill().and_then(|()| self.0.wait()).unwrap();
        let killed = status.signal() == Some(9);
        assert!(killed || status.success(), "the process ended by itself, with {status}");
        killed
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Sandbox {
    folder: tempfile::TempDir,
    pub environment: Vec<(String, String)>,
}

impl Sandbox {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), environment: Vec::new() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn append(&self, name: &str, contents: &str) {
        std::fs::OpenOptions::new()
            .append(true)
            .open(self.path(name))
            .unwrap()
            .write_all(contents.as_bytes())
            .unwrap();
    }

    /// The command for `line`, which is split into words as a shell would split it.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tpersist"));
        let inherited = std::env::vars().map(|(name, _)| name);
        inherited
            .filter(|name| ["AWS_", "PG", "TPERSIST_"].iter().any(|ours| name.starts_with(ours)))
            .for_each(|name| _ = command.env_remove(name));
        command
            .args(shlex::split(line).unwrap())
            .current_dir(self.folder.path())
            .env("HOME", self.folder.path());
        command.envs(self.environment.iter().cloned()).stdin(Stdio::null());
        command
    }

    pub fn spawn(&self, line: &str) -> Running {
        Running(
            self.command(line)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    #[track_caller]
    fn expect(&self, line: &str, status: i32) -> (String, String) {
        let Output { status: actual, stdout, stderr } = self.command(line).output().unwrap();
        let (stdout, stderr) = (
            String::from_utf8_lossy(&stdout).into_owned(),
            String::from_utf8_lossy(&stderr).into_owned(),
        );
        assert_eq!(actual.code(), Some(status), "`{line}`: {stderr}");
        (stdout, stderr)
    }

    /// Standard output of a command that must succeed.
    #[track_caller]
    pub fn out(&self, line: &str) -> String {
        self.expect(line, 0).0
    }

    /// Runs a command that must end with `status`, and say all of `words` on standard error.
    #[track_caller]
    pub fn says(&self, line: &str, status: i32, words: &[&str]) -> String {
        let stderr = self.expect(line, status).1;
        assert!(
            words.iter().all(|word| stderr.contains(word)),
            "`{line}` said `{stderr}`, not {words:?}"
        );
        stderr
    }

    /// `inspect --json` of a store and shard.
    #[track_caller]
    pub fn inspect(&self, target: &str) -> serde_json::Value {
        serde_json::from_str(&self.out(&format!("inspect {target} --json"))).unwrap()
    }

    /// Standard output of a command, or nothing if it fails.
    pub fn try_out(&self, line: &str) -> String {
        String::from_utf8_lossy(&self.command(line).output().unwrap().stdout).into_owned()
    }
}
