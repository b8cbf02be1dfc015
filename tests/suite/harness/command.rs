//! Runs the real `backsight` binary in a temporary folder.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{assert_mentions, json_lines};

/// A temporary working directory. A command that names no store uses `backsight-data` inside it.
pub struct Folder {
    root: TempDir,
    /// The complete environment of each command. Nothing is inherited, so the developer's own settings cannot affect a
    /// test.
    pub variables: Vec<(&'static str, String)>,
}

impl Folder {
    pub fn new() -> Self {
        let variables = vec![("TMPDIR", std::env::temp_dir().display().to_string())];
        Self { root: tempfile::tempdir().unwrap(), variables }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn write(&self, name: &str, text: impl ToString) {
        self.write_bytes(name, text.to_string().as_bytes());
    }

    pub fn write_bytes(&self, name: &str, bytes: &[u8]) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), bytes).unwrap();
    }

    /// The bytes of every file under a folder, by its path there.
    pub fn files(&self, name: &str) -> BTreeMap<String, Vec<u8>> {
        let mut files = BTreeMap::new();
        for entry in self.path(name).read_dir().into_iter().flatten().map(Result::unwrap) {
            let own = entry.file_name().into_string().unwrap();
            match entry.path().is_dir() {
                true => files.extend(
                    self.files(&format!("{name}/{own}"))
                        .into_iter()
                        .map(|(path, bytes)| (format!("{own}/{path}"), bytes)),
                ),
                false => drop(files.insert(own, std::fs::read(entry.path()).unwrap())),
            }
        }
        files
    }

    /// `backsight` with the words of `line` as its arguments. Single quotes keep spaces in a word.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_backsight"));
        for (at, part) in line.split('\'').enumerate() {
            if at % 2 == 0 {
                command.args(part.split_whitespace())
            } else {
                command.arg(part)
            };
        }
        command.current_dir(&self.root).env_clear().envs(self.variables.clone()).stdin(Stdio::null());
        command
    }

    /// Starts a command, with its output going to pipes.
    pub fn start(&self, line: &str) -> Child {
        self.command(line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// Runs a command, which may succeed or fail but must not panic.
    #[track_caller]
    pub fn run(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> Outcome {
        self.run(line).exits(0, &[])
    }

    /// Runs a command that must be refused as the caller's mistake, with a message that holds these phrases.
    #[track_caller]
    pub fn refused(&self, line: &str, phrases: &[&str]) -> Outcome {
        self.run(line).exits(2, phrases)
    }

    /// The rows that a command prints with `--format jsonl`.
    #[track_caller]
    pub fn json(&self, line: &str) -> Vec<Value> {
        json_lines(self.ok(&format!("{line} --format jsonl")).text())
    }
}

pub struct Outcome {
    /// The exit status, or `None` if a signal ended the command.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        Self::new(command.output().unwrap())
    }

    #[track_caller]
    pub fn new(output: Output) -> Self {
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(!stderr.contains("panicked"), "{stderr}");
        Self { status: output.status.code(), stdout: output.stdout, stderr }
    }

    /// Asserts the exit status, and that standard error holds these phrases.
    #[track_caller]
    pub fn exits(self, status: i32, phrases: &[&str]) -> Self {
        assert_eq!(self.status, Some(status), "{:.2000}", self.stderr);
        assert_mentions(&self.stderr, phrases);
        self
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.stdout).unwrap()
    }

    /// What follows `label: ` on standard error, such as the `snapshot` or the `cursor`.
    pub fn note(&self, label: &str) -> Option<&str> {
        self.stderr.lines().find_map(|line| line.strip_prefix(label)?.strip_prefix(": "))
    }
}
