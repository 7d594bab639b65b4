//! One call of a connector: its process, its logs, and why it failed.
//!
//! Two threads drain its pipes, so that it never blocks on one while we wait on the other. It leads a
//! process group, which ends with it. All that it says is redacted before it is logged or quoted.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::handle::AirbyteHandle;
use super::message::Descriptor;
use super::outcome::{StatusReport, StreamStatus};
use crate::error::{Error, ErrorKind, Hint, Result, err};
use crate::ingest::values::json::Json;
use crate::threads::spawn;

/// How often a silent connector is looked at.
pub const TICK: Duration = Duration::from_millis(25);

/// What a connector leaves running may be a filter of its output, so it is ended only after this much
/// silence.
const LINGER: Duration = Duration::from_secs(5);

/// The longest line, which is also the largest row of a shard.
const MAX_LINE_BYTES: usize = 64 << 20;
const READ_BYTES: usize = 64 << 10;
/// How many of the last lines of standard error, and of the first errors, a failure quotes.
const QUOTED: usize = 8;

/// Whole lines of output. Only the last of all may lack its line feed.
pub type Lines = Result<Vec<u8>>;

/// A running connector. It is ended when this is dropped.
pub struct Process {
    handle: AirbyteHandle,
    verb: &'static str,
    timeout: Duration,
    status: Option<ExitStatus>,
    errors: Vec<String>,
    kind: ErrorKind,
    stderr: Arc<Mutex<VecDeque<String>>>,
    stderr_closed: Receiver<()>,
    /// Why a changed config could not be kept. It does not hold up the records.
    pub unsaved: Option<Error>,
}

/// How a connector is started.
pub struct Launch {
    pub command: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    /// How long it may be silent.
    pub timeout: Duration,
    pub handle: AirbyteHandle,
}

impl Process {
    /// Starts the connector's `verb`, with an option for each of `files`: a name and its contents.
    pub fn start(
        launch: &Launch,
        verb: &'static str,
        files: &[(&str, &str)],
    ) -> Result<(Self, Receiver<Lines>)> {
        let (handle, (closed, stderr_closed)) = (launch.handle.clone(), bounded::<()>(0));
        let process = Self {
            handle: handle.clone(),
            verb,
            timeout: launch.timeout,
            status: None,
            errors: Vec::new(),
            kind: ErrorKind::External,
            stderr: Arc::default(),
            stderr_closed,
            unsaved: None,
        };
        let mut running = launch.handle.0.running.lock();
        running.check()?;
        let mut ours = vec![OsString::from(verb)];
        if verb != "spec" {
            // The user's own file where there is one, so that no crash leaves secrets lying around.
            let config = handle.0.config.lock();
            let path =
                config.file.clone().map_or_else(|| running.file("config.json", &config.text), Ok);
            ours.extend(["--config".into(), path?.into()]);
        }
        for (name, text) in files {
            let path = running.file(&format!("{name}.json"), text)?;
            ours.extend([format!("--{name}").into(), path.into()]);
        }
        let Some((program, theirs)) = launch.command.split_first() else {
            return Err(err!(Usage, "the connector's command is empty"));
        };
        let place = theirs.iter().position(|word| word == "{}" || is_manifest_option(word));
        let (before, after) = theirs.split_at(place.unwrap_or(theirs.len()));
        let after = after.iter().filter(|word| *word != "{}" && verb != "spec");
        let mut command = Command::new(program);
        command.args(before).args(ours).args(after);
        command.envs(launch.environment.iter().cloned());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let child = running.child.insert(command.spawn().map_err(|cause| {
            let program = program.display();
            err!(External, from cause,
                "cannot run the connector `{program}`: {cause}; install it, or give its path"
            )
        })?);
        let pipes = child.stdout.take().zip(child.stderr.take());
        let (stdout, stderr) = pipes.ok_or_else(|| Error::internal("a child has no pipes"))?;
        drop(running);

        let ((sender, lines), tail) = (bounded(16), Arc::clone(&process.stderr));
        spawn("airbyte-stdout", move || {
            read_lines(stdout, &sender).unwrap_or_else(|error| drop(sender.send(Err(error))));
        })?;
        spawn("airbyte-stderr", move || {
            read_stderr(stderr, &handle, &tail);
            drop(closed);
        })?;
        Ok((process, lines))
    }

    /// Runs a `verb` that answers with one message, and gives that message's `member`.
    pub fn ask(launch: &Launch, verb: &'static str, member: &str) -> Result<serde_json::Value> {
        let (mut process, output) = Self::start(launch, verb, &[])?;
        let (mut answer, mut heard) = (None, Instant::now());
        loop {
            match output.recv_timeout(TICK) {
                Ok(lines) => {
                    for line in String::from_utf8_lossy(&lines?).lines() {
                        match Json::parse(line).and_then(|message| message.get(member)) {
                            Some(found) => answer = Some(serde_json::from_str(&found.tidy())),
                            None => drop(process.note(line)),
                        }
                    }
                    heard = Instant::now();
                }
                Err(RecvTimeoutError::Timeout) => process.watch(heard)?,
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        let ended = process.finish();
        match answer {
            // The reason for a failed check is in the answer, whatever the exit status.
            Some(Ok::<serde_json::Value, _>(answer)) if answer["status"] == "FAILED" => Ok(answer),
            Some(Ok(answer)) => ended.and(process.unsaved.take().map_or(Ok(answer), Err)),
            Some(Err(cause)) => Err(process.failure(&format!("gave a bad {member}: {cause}"))),
            None => ended.and_then(|()| Err(process.failure(&format!("gave no {member}")))),
        }
    }

    /// Acts on a line that is neither a record nor a state. Gives what it says of a stream.
    pub fn note(&mut self, line: &str) -> Option<StatusReport> {
        let message = Json::parse(line.trim_start_matches('\u{feff}'));
        let message = message.and_then(|json| Some((json.get_string("type")?, json)));
        let Some((kind, message)) = message else {
            if !line.trim().is_empty() {
                tracing::info!("connector: {}", self.handle.redact(line));
            }
            return None;
        };
        let handle = &self.handle;
        let say = |json: Json<'_>, name| json.get_string(name).map(|text| handle.redact(&text));
        match &*kind {
            "LOG" => {
                let log = message.get("log")?;
                let text = say(log, "message")?;
                match log.get_string("level").as_deref() {
                    Some("FATAL" | "ERROR") => tracing::error!("connector: {text}"),
                    Some("WARN") => tracing::warn!("connector: {text}"),
                    Some("DEBUG") => tracing::debug!("connector: {text}"),
                    Some("TRACE") => tracing::trace!("connector: {text}"),
                    _ => tracing::info!("connector: {text}"),
                }
                tracing::debug!("connector: {}", say(log, "stack_trace")?);
            }
            "TRACE" => {
                let trace = message.get("trace")?;
                if let Some(status) = trace.get("stream_status") {
                    let word = match &*status.get_string("status")? {
                        "STARTED" | "RUNNING" => StreamStatus::Started,
                        "COMPLETE" => StreamStatus::Complete,
                        "INCOMPLETE" => StreamStatus::Incomplete,
                        _ => return None,
                    };
                    return Some((Descriptor::within(status), word));
                }
                let error = trace.get("error")?;
                let mut parts: Vec<_> =
                    ["message", "internal_message"].iter().filter_map(|n| say(error, n)).collect();
                parts.dedup();
                let text = parts.join(": ");
                tracing::info!("connector: {text}");
                if self.errors.is_empty()
                    && error.get_string("failure_type").is_some_and(|t| t == "transient_error")
                {
                    self.kind = ErrorKind::Transient;
                }
                if self.errors.len() < QUOTED && !self.errors.contains(&text) {
                    self.errors.push(text);
                }
                if let Some(stack) = say(error, "stack_trace") {
                    tracing::debug!("connector: {stack}");
                }
                return Some((Descriptor::within(error), StreamStatus::Failed));
            }
            "CONTROL" => {
                let changes = message.get("control")?.get("connectorConfig")?.get("config")?;
                if let Err(error) = handle.0.config.lock().update(changes) {
                    self.unsaved.get_or_insert(error);
                }
            }
            _ => {}
        }
        None
    }

    /// Looks at a connector that has said nothing since `heard`.
    pub fn watch(&mut self, heard: Instant) -> Result<()> {
        if heard.elapsed() >= LINGER.min(self.timeout / 2) {
            self.poll()?;
        }
        self.handle.0.running.lock().check()?;
        if heard.elapsed() < self.timeout {
            return Ok(());
        }
        let seconds = self.timeout.as_secs_f64();
        let what =
            format!("was silent for {seconds} s (raise {} if it needs longer)", Hint::Timeout);
        Err(self.failure(&what).with_hints([Hint::Timeout]))
    }

    fn poll(&mut self) -> Result<()> {
        let mut running = self.handle.0.running.lock();
        self.status = self.status.or_else(|| running.reap());
        running.check()
    }

    /// Waits for the exit of a connector whose output has ended.
    pub fn finish(&mut self) -> Result<()> {
        let heard = Instant::now();
        self.poll()?;
        while self.status.is_none() {
            std::thread::sleep(Duration::from_millis(2));
            self.poll().and_then(|()| self.watch(heard))?;
        }
        if self.status.is_some_and(|status| !status.success()) {
            return Err(self.failure("failed"));
        }
        Ok(())
    }

    /// Logs the errors that a connector reported although it succeeded.
    pub fn warn_of_errors(&self) {
        self.errors.iter().for_each(|error| tracing::warn!("connector: {error}"));
    }

    /// Ends the connector, and says what it did, in its own words too.
    pub fn failure(&mut self, what: &str) -> Error {
        // A torn line comes just before the exit that explains it.
        let _ = self.stderr_closed.recv_timeout(8 * TICK);
        if let Err(stopped) = self.poll() {
            return stopped;
        }
        self.handle.0.running.lock().end();
        let _ = self.stderr_closed.recv_timeout(8 * TICK);
        let mut message = format!("the connector's `{}` {what}", self.verb);
        if let Some(status) = self.status.filter(|status| !status.success()) {
            message += &format!(" ({status})");
        }
        let stderr: Vec<_> = self.stderr.lock().iter().cloned().collect();
        let said = if self.errors.is_empty() { &stderr } else { &self.errors };
        let unsaved = self.unsaved.as_ref().map(Error::to_string);
        said.iter().chain(&unsaved).for_each(|line| message += &format!("\n  {line}"));
        // Again, for secrets that became known after the line that has them.
        Error::new(self.kind, self.handle.redact(&message))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.handle.0.running.lock().end();
    }
}

/// The option of Airbyte's CDK that belongs after the verb, and that `spec` does not take.
pub fn is_manifest_option(word: &OsString) -> bool {
    word.as_encoded_bytes().starts_with(b"--manifest-path")
}

fn read_lines(mut output: impl Read, lines: &Sender<Lines>) -> Result<()> {
    let (mut buffer, mut pending) = (vec![0; READ_BYTES], Vec::new());
    loop {
        let read = match output.read(&mut buffer) {
            Ok(count) => &buffer[..count],
            Err(cause) if cause.kind() == std::io::ErrorKind::Interrupted => continue,
            Err(cause) => return Err(Error::io("cannot read the connector's output", cause)),
        };
        let end = memchr::memrchr(b'\n', read).map_or(0, |at| at + 1);
        if end > 0 || read.is_empty() {
            pending.extend_from_slice(&read[..end]);
            if lines.send(Ok(std::mem::take(&mut pending))).is_err() || read.is_empty() {
                return Ok(());
            }
        }
        pending.extend_from_slice(&read[end..]);
        if pending.len() > MAX_LINE_BYTES {
            let limit = MAX_LINE_BYTES >> 20;
            return Err(err!(
                BadData,
                "the connector printed a line over the limit of {limit} MiB: leave that stream out"
            ));
        }
    }
}

fn read_stderr(stderr: impl Read, handle: &AirbyteHandle, tail: &Mutex<VecDeque<String>>) {
    let (mut stderr, mut line) = (BufReader::new(stderr), Vec::new());
    while (&mut stderr).take(1 << 20).read_until(b'\n', &mut line).is_ok_and(|count| count > 0) {
        let text = handle.redact(String::from_utf8_lossy(&line).trim_end());
        line.clear();
        if !text.is_empty() {
            tracing::info!("connector: {text}");
            let mut tail = tail.lock();
            tail.push_back(text.chars().take(1000).collect());
            if tail.len() > QUOTED {
                tail.pop_front();
            }
        }
    }
}
