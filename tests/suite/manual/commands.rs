//! Types the commands of the README and the tutorial, as a reader would.
//!
//! Each line of an `sh` block must succeed. In a `console` block a command follows `$ `, and must
//! print the lines under it, where `...` stands for any text. A command that starts a store runs
//! "in another terminal" until the next one does.

use std::os::unix::fs::symlink;
use std::sync::Arc;
use std::{env, fs};

use super::page::Page;
use crate::harness::*;

struct Step {
    command: String,
    shown: Option<String>,
}

fn steps(page: &Page) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    for block in &page.blocks {
        if block.language == "sh" {
            steps.extend(block.text.lines().map(|line| Step { command: line.into(), shown: None }));
            continue;
        }
        assert_eq!(block.language, "console", "this block would not be checked:\n{}", block.text);
        for line in block.text.lines() {
            if let Some(command) = line.strip_prefix("$ ") {
                steps.push(Step { command: command.into(), shown: Some(String::new()) });
                continue;
            }
            let Step { command, shown } = steps.last_mut().unwrap();
            let is_unfinished = command.ends_with('\\') || command.matches('\'').count() % 2 == 1;
            let text = if is_unfinished { command } else { shown.as_mut().unwrap() };
            text.extend(["\n", line]);
        }
    }
    steps
}

/// Whether the lines are the same but for the width of white space, and for what `...` stands for.
fn is_as_shown(printed: &str, shown: &str) -> bool {
    let tidy = |text: &str| {
        let line = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
        Vec::from_iter(text.trim().lines().map(line)).join("\n")
    };
    let (printed, shown) = (tidy(printed), tidy(shown));
    let Some((start, shown)) = shown.split_once("...") else { return printed == shown };
    let (middle, end) = shown.rsplit_once("...").unwrap_or(("", shown));
    let rest = printed.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    middle.split("...").fold(rest, |rest, part| Some(rest?.split_once(part)?.1)).is_some()
}

/// A folder that looks like the checkout, with `tercet` on the `PATH` and ports of its own.
struct Reader {
    store: Option<Router>,
    grpc: String,
    http: String,
    sandbox: Arc<Sandbox>,
}

impl Reader {
    async fn new() -> Self {
        let sandbox = Sandbox::new().await;
        fs::create_dir(sandbox.path("bin")).unwrap();
        symlink(tercet(), sandbox.path("bin/tercet")).unwrap();
        symlink(repository().join("ops"), sandbox.path("ops")).unwrap();
        Self { store: None, grpc: sandbox.address(), http: sandbox.address(), sandbox }
    }

    /// The arguments of `env`.
    fn variables(&self) -> Vec<String> {
        vec![
            format!("PATH={}:{}", self.sandbox.path("bin").display(), env::var("PATH").unwrap()),
            format!("TERCET_GRPC={}", self.grpc),
            format!("TERCET_HTTP={}", self.http),
            format!("TERCET_ENDPOINT=http://{}", self.grpc),
            "SHELL=bash".into(),
            "no_proxy=*".into(),
        ]
    }

    async fn start_store(&mut self, line: &str) {
        if let Some(mut store) = self.store.take() {
            store.service.terminate().await;
        }
        let shell = vec!["bash".into(), "-c".into(), format!("exec {line}")];
        let command = [vec!["env".into()], self.variables(), shell].concat();
        let service = Service::start(&self.sandbox, "store", &command);
        let (grpc, http, sandbox) = (self.grpc.clone(), self.http.clone(), self.sandbox.clone());
        self.store.insert(Router { service, grpc, http, sandbox }).ready().await;
    }

    /// Runs a command, and returns whether it succeeded and what it printed.
    async fn enter(&self, line: &str) -> (bool, String) {
        let line = line.replace("127.0.0.1:7400", &self.grpc).replace("127.0.0.1:7480", &self.http);
        // Data goes to a terminal, where its default formats are the ones that a reader sees.
        // Messages go to a file, which keeps progress bars out of them.
        let line = format!("set -o pipefail; {{ {line}\n}} 2>messages");
        let mut terminal = self.sandbox.command("env");
        terminal.args(self.variables()).args(["script", "--quiet", "--return", "--command", &line]);
        let Output { status, stdout, stderr } = run(terminal.arg("/dev/null")).await;
        assert_eq!(stderr, "");
        (status.success(), stdout + &fs::read_to_string(self.sandbox.path("messages")).unwrap())
    }

    /// Returns how many outputs it checked.
    async fn follow(&mut self, page: &str) -> usize {
        let makefile = fs::read_to_string(repository().join("Makefile")).unwrap();
        let mut checked = 0;
        for Step { command, shown } in steps(&Page::read(page)) {
            match Vec::from_iter(command.split_whitespace())[..] {
                ["make", goal, ..] => {
                    assert!(makefile.contains(&format!("\n{goal}:")), "{command}")
                }
                ["tercet", "serve", ..] | ["tercet", "cluster", "up", ..] => {
                    self.start_store(&command).await;
                }
                _ => {
                    let (succeeded, printed) = self.enter(&command).await;
                    let fails = shown.as_ref().is_some_and(|shown| shown.starts_with("\nerror:"));
                    assert_eq!(succeeded, !fails, "$ {command}\n{printed}");
                    let Some(shown) = shown else { continue };
                    assert!(is_as_shown(&printed, &shown), "$ {command}\n{printed}\nnot:{shown}");
                    checked += 1;
                }
            }
        }
        checked
    }
}

#[tokio::test]
async fn the_readme_prints_what_it_shows() {
    assert!(Reader::new().await.follow("README.md").await >= 5);
}

#[tokio::test]
async fn the_tutorial_prints_what_it_shows() {
    assert!(Reader::new().await.follow("docs/tutorial.md").await >= 20);
}

#[test]
fn only_dots_and_white_space_may_differ_from_what_is_shown() {
    assert!(is_as_shown("a\tb\r\nin 0.1 s, 2\r\n", "\na  b\nin ... s, 2"));
    for (printed, shown) in [("1\n2", "1"), ("a b", "a\nb"), ("a", "a...a"), ("a b", "a...c...b")] {
        assert!(!is_as_shown(printed, shown), "{printed:?} passes for {shown:?}");
    }
}
