//! Runs a command under `strace`, and parses its calls to the file system.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Command;

/// A system call that has returned.
pub struct Call {
    pub thread: u32,
    pub name: String,
    /// As `strace -xx -y` prints them: every string and path in hexadecimal, so none has a comma.
    pub arguments: Vec<String>,
    /// `None` if the call failed.
    pub result: Option<usize>,
    /// How many calls had returned when this one began.
    pub began: usize,
}

impl Call {
    pub fn is_sync(&self) -> bool {
        self.name == "fsync" || self.name == "fdatasync"
    }

    pub fn number(&self, index: usize) -> usize {
        number(&self.arguments[index]).unwrap()
    }

    /// The bytes of a string, or of the path of a file descriptor.
    pub fn bytes(&self, index: usize) -> Vec<u8> {
        let text = self.arguments[index].as_bytes();
        let digit = |digit: u8| if digit <= b'9' { digit - b'0' } else { digit - b'a' + 10 };
        let (mut bytes, mut at) = (Vec::new(), 0);
        while at < text.len() {
            if text[at] == b'\\' {
                bytes.push(digit(text[at + 2]) << 4 | digit(text[at + 3]));
                at += 3;
            }
            at += 1;
        }
        bytes
    }

    pub fn path(&self, index: usize) -> PathBuf {
        String::from_utf8_lossy(&self.bytes(index)).into_owned().into()
    }
}

fn number(text: &str) -> Option<usize> {
    let digits = text.split([' ', '<']).next()?;
    match digits.strip_prefix("0x") {
        Some(digits) => usize::from_str_radix(digits, 16).ok(),
        None => digits.parse().ok(),
    }
}

/// Runs `command`, which must succeed. With `failing`, the sync of that number, from 1, fails with
/// an I/O error in each thread: `strace` counts for each apart.
pub fn run(command: &Command, failing: Option<usize>) -> Vec<Call> {
    let trace = tempfile::NamedTempFile::new().unwrap();
    let mut strace = Command::new("strace");
    strace.args(["-f", "--seccomp-bpf", "-qq", "-xx", "-y", "-s", "16777216", "-o"]);
    strace.arg(trace.path()).args(["-e", "trace=%file,%desc", "-e", "signal=none"]);
    strace.args(["-e", "raw=read,pread64"]);
    strace.args(failing.map(|sync| format!("--inject=fsync,fdatasync:error=EIO:when={sync}")));
    strace.arg(command.get_program()).args(command.get_args());
    strace.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let output = strace.output().expect("these tests need strace");
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    parse(&std::fs::read_to_string(trace.path()).unwrap())
}

fn parse(trace: &str) -> Vec<Call> {
    let (mut calls, mut unfinished) = (Vec::new(), HashMap::new());
    for line in trace.lines() {
        let (thread, text) = line.split_once(' ').unwrap();
        let (thread, text) = (thread.parse().unwrap(), text.trim_start());
        // A call is printed in two pieces when another thread's comes in between.
        if let Some(start) = text.strip_suffix(" <unfinished ...>") {
            unfinished.insert(thread, (start, calls.len()));
            continue;
        }
        // A thread that was waiting when its process ended.
        if text.ends_with("<detached ...>") {
            continue;
        }
        let (text, began) = match text.strip_prefix("<... ") {
            Some(rest) => {
                let (start, began) = unfinished.remove(&thread).unwrap();
                (start.to_owned() + rest.split_once(" resumed>").unwrap().1, began)
            }
            None => (text.to_owned(), calls.len()),
        };
        let (call, result) = text.rsplit_once(" = ").unwrap_or_else(|| panic!("no result: {line}"));
        let (name, arguments) = call.trim_end().strip_suffix(')').unwrap().split_once('(').unwrap();
        let arguments = arguments.split(',').map(|argument| argument.trim().to_owned()).collect();
        calls.push(Call { thread, name: name.into(), arguments, result: number(result), began });
    }
    calls
}
