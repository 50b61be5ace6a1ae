//! Output is never lost, and leaves nothing behind.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::process::Stdio;

use crate::support::{Answer, Folder, WALK};

#[test]
fn standard_output_by_any_name_goes_between_what_comes_before_and_after() {
    let folder = Folder::with(WALK, "y\n1\n");
    let table = folder.filter("").stdout;
    symlink("/dev/stdout", folder.path("link")).unwrap();
    for name in ["/dev/stdout", "/proc/self/fd/1", "link"] {
        let mut log = File::create(folder.path("log")).unwrap();
        log.write_all(b"before\n").unwrap();
        let mut command = folder.command(&format!("run model.toml data.csv -q -o {name}"));
        assert!(
            command
                .stdout(log.try_clone().unwrap())
                .status()
                .unwrap()
                .success()
        );
        log.write_all(b"after\n").unwrap();
        assert_eq!(folder.read("log"), format!("before\n{table}after\n"));
    }
}

#[test]
fn a_file_keeps_its_links_its_owner_and_its_mode() {
    let folder = Folder::with(WALK, "y\n1\n");
    let table = folder.filter("").stdout;
    let identity = |name| fs::metadata(folder.path(name)).map(|it| (it.uid(), it.gid(), it.mode()));
    symlink("target.csv", folder.path("soft.csv")).unwrap();
    folder.filter("-o soft.csv").succeeds();
    assert_eq!(
        identity("target.csv").unwrap(),
        identity("data.csv").unwrap()
    );
    fs::set_permissions(folder.path("target.csv"), Permissions::from_mode(0o640)).unwrap();
    // Only the superuser may give a file away. For others the owner stays their own.
    _ = chown(folder.path("target.csv"), Some(1234), Some(1234));
    let before = identity("target.csv").unwrap();
    folder.filter("-o soft.csv").succeeds();
    assert!(folder.path("soft.csv").is_symlink());
    assert_eq!(identity("target.csv").unwrap(), before);
    fs::hard_link(folder.path("target.csv"), folder.path("hard.csv")).unwrap();
    for old in ["short".into(), "long".repeat(1000)] {
        folder.write("target.csv", old);
        folder.filter("-o hard.csv").succeeds();
        assert_eq!(folder.read("target.csv"), table);
    }
}

#[test]
fn a_command_that_is_killed_leaves_no_draft() {
    let folder = Folder::with(WALK, "");
    let mut command = folder.command("run model.toml - --density density.csv --plot a.svg");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.as_mut().unwrap().write_all(b"y\n1\n").unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.nth(1).unwrap().unwrap().starts_with("0,"));
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 2);
}

#[test]
fn a_plot_is_finished_although_the_pipe_has_closed() {
    let folder = Folder::with(WALK, format!("y\n{}", "1\n".repeat(5000)));
    let mut command = folder.command("run model.toml data.csv -q --plot a.svg");
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    assert!(child.wait().unwrap().success());
    assert!(folder.read("a.svg").contains(">4000</text>"));
}

#[test]
fn work_goes_on_when_no_thread_can_start() {
    let folder = Folder::with(WALK, "site,y\na,1\nb,2\n");
    let expected = folder.filter("--by site").stdout;
    for data in ["data.csv", "-"] {
        let (reader, mut writer) = std::io::pipe().unwrap();
        writer
            .write_all(folder.read("data.csv").as_bytes())
            .unwrap();
        drop(writer);
        let mut command = folder.command(&format!("run model.toml {data} --by site"));
        // No system has room for such a stack.
        command.env("RUST_MIN_STACK", (1_u64 << 60).to_string());
        assert_eq!(
            Answer::of(command.stdin(reader)).succeeds().stdout,
            expected
        );
    }
}
