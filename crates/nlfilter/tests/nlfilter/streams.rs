//! Pipes, at both ends.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use crate::support::{Folder, WALK};

/// Sends `lines` one at a time, and waits for a line in answer to each while the pipe is still open.
fn converse(folder: &Folder, options: &str, lines: &[&str]) -> String {
    let mut command = folder.command(&format!("run model.toml - --quiet {options}"));
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (sender, answers) = mpsc::channel();
    thread::spawn(move || {
        BufReader::new(output)
            .lines()
            .try_for_each(|line| sender.send(line.unwrap()))
    });
    let mut heard = String::new();
    for line in lines {
        input.write_all(line.as_bytes()).unwrap();
        heard += &answers
            .recv_timeout(Duration::from_secs(60))
            .expect("an answer to each row");
        heard.push('\n');
    }
    drop(input);
    assert!(child.wait().unwrap().success());
    heard
}

#[test]
fn each_row_is_answered_before_the_next_is_sent() {
    let conversations: [(&str, &[&str]); 3] = [
        ("", &["y\n", "1.125\n", "\n", "2\n"]),
        ("", &["y\r\n", "1\r\n", "2\r\n"]),
        ("--by site", &["site,y\n", "a,1\n", "b,2\n", "a,3\n"]),
    ];
    for (options, lines) in conversations {
        let folder = Folder::with(WALK, lines.concat());
        assert_eq!(
            converse(&folder, options, lines),
            folder.filter(options).succeeds().stdout
        );
    }
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let folder = Folder::with(WALK, format!("y\n{}", "1\n".repeat(100_000)));
    for arguments in [
        "run model.toml data.csv",
        "simulate model.toml --rows 1000000000",
    ] {
        let mut command = folder.command(arguments);
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut header = String::new();
        BufReader::new(child.stdout.take().unwrap())
            .read_line(&mut header)
            .unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(header.starts_with("k,x"));
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
    }
}
