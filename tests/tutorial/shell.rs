//! One `bash` that takes command after command, so that a later one can kill what an earlier one started.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// How long a command may stay silent. The slowest is a compilation on a busy machine.
const PATIENCE: Duration = Duration::from_secs(300);

/// Starts the line that follows each command's output and has its exit status.
const STATUS: &str = "exit status: ";

pub struct Shell {
    bash: Child,
    lines: Receiver<String>,
}

impl Shell {
    /// Starts a shell in `folder`, and has it run `definitions`.
    pub fn start(folder: &Path, definitions: &str) -> Self {
        let mut bash = Command::new("bash");
        // The reader has set neither of these.
        bash.env_remove("TPERSIST_CONSENSUS").env_remove("TPERSIST_LOG");
        bash.current_dir(folder).process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut bash = bash.spawn().unwrap();
        let (output, (sender, lines)) = (BufReader::new(bash.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let mut shell = Self { bash, lines };
        assert_eq!(shell.run(definitions), "");
        shell
    }

    /// What a command writes to standard output and standard error. It must succeed.
    ///
    /// The shell's own notice of a killed job is left out, since it comes at no certain moment.
    pub fn run(&mut self, command: &str) -> String {
        let script = format!("{{ {command}\n}} 2>&1 < /dev/null; echo \"{STATUS}$?\"; disown -a\n");
        self.bash.stdin.as_mut().unwrap().write_all(script.as_bytes()).unwrap();
        let mut output = String::new();
        loop {
            let line = self.lines.recv_timeout(PATIENCE);
            let line =
                line.unwrap_or_else(|error| panic!("`{command}`: {error}, after:\n{output}"));
            match line.strip_prefix(STATUS) {
                Some("0") => return output,
                Some(status) => panic!("`{command}` ended with status {status}:\n{output}"),
                None => output.extend([&line, "\n"]),
            }
        }
    }
}

impl Drop for Shell {
    /// Ends the shell with all that it started.
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.bash.id() as i32), Signal::SIGKILL);
        let _ = self.bash.wait();
    }
}
