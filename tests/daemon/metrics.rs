//! Tests what operators see: the metrics, the health endpoint and `nibble top`.

use crate::support::daemon::{Daemon, NIBBLE, eventually};
use crate::support::metrics::{ask, connect, get, passes_promtool, sample};
use crate::support::pools::{Pools, nibble};
use crate::support::values::key;
use crate::{churn, fill};
use nix::sys::signal::Signal;
use std::process::Command;

const FLAGS: [&str; 4] = ["--memory", "64MiB", "--metrics", "127.0.0.1:0"];

#[test]
fn metrics_pass_promtool_and_say_what_happened() {
    let pools = Pools::new(1);
    for daemon in [
        Daemon::start(&[&FLAGS[..], &["--tuning", "topology=numa:3 pu:2"]].concat()),
        pools.serve(&FLAGS),
    ] {
        let client = daemon.client();
        let stored = fill(&client, 0, 1000);
        crate::delete_all(&client, (0..stored).step_by(2));
        churn(&client, 50_000_000);
        (0..640).for_each(|_| client.put("secret\"}\n", "").unwrap());
        let _view = client.view(key(1)).unwrap();
        for nth in 0..10 {
            client.get(key(nth)).unwrap();
        }
        daemon.client().get_many(&Vec::from_iter((0..1000).map(key)), |_, _| {}).unwrap();

        let (status, metrics) = get(&daemon, "/metrics?x=1");
        assert!(
            status == 200 && passes_promtool(&metrics) && !metrics.contains("secret"),
            "{metrics}"
        );
        assert!(!passes_promtool(&metrics.replace("writes_total", "writes")));
        let of = |name| sample(&metrics, name);
        assert_eq!(
            ["keys", "views", "direct_reads_total", "direct_misses_total"].map(of),
            [(stored / 2 + 1) as f64, 1.0, 1010.0, 505.0]
        );
        assert!((1.0..1.02).contains(&(of("log_live_bytes") / of("payload_bytes"))), "{metrics}");
        assert!(
            of("log_live_bytes") + of("log_dead_bytes") < of("log_used_bytes") + 1e6
                && of("log_free_bytes") > 0.0
        );
        assert!(
            of("compaction_copied_bytes_total") > 1e6
                && of("writer_stalls_total") > 0.0
                && of("segments") > 100.0
        );
        assert!(
            (0.1..1.0).contains(&of("index_load_ratio"))
                && (10.0..13.0).contains(&of("ring_latency_seconds_count"))
        );
    }
}

#[test]
fn health_fails_while_a_worker_is_stuck_and_bad_requests_keep_no_one_out() {
    let daemon = Daemon::start(&FLAGS);
    let _idle: Vec<_> = (0..40).map(|_| connect(&daemon)).collect();
    assert_eq!(get(&daemon, "/health"), (200, "ok\n".into()));
    assert_eq!(get(&daemon, "/<script>"), (404, "try /metrics or /health\n".into()));
    assert_eq!(ask(&daemon, b"HEAD /metrics HTTP/1.0\r\n\r\n"), (200, String::new()));
    assert_eq!(ask(&daemon, b"POST /metrics HTTP/1.1\r\n\r\nbody").0, 405);
    assert_eq!(ask(&daemon, b"\x16\x03\x01\x02\x00").0, 400);
    assert_eq!(get(&daemon, &"/".repeat(20_000)).0, 431);
    let stopped = daemon.process.stop_thread("worker-0");
    assert_eq!(get(&daemon, "/health"), (503, "worker 0 makes no progress\n".into()));
    drop(stopped);
    eventually("it is well again", || get(&daemon, "/health").0 == 200);
    let taken = connect(&daemon).peer_addr().unwrap().to_string();
    assert!(
        Daemon::try_start(&["--metrics", &taken]).err().unwrap().contains("Address already in use")
    );
}

/// A private tmux server, which is killed on drop.
struct Terminal(std::path::PathBuf);

impl Terminal {
    fn tmux(&self, arguments: &[&str]) -> String {
        let output = Command::new("tmux")
            .args(["-u", "-f", "/dev/null", "-S"])
            .arg(&self.0)
            .args(arguments)
            .output();
        String::from_utf8(output.expect("`make test` provides tmux").stdout).unwrap()
    }

    fn wait_for_text(&self, text: &str) {
        eventually(text, || self.tmux(&["capture-pane", "-p"]).contains(text));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn top_follows_the_daemon_in_a_terminal_of_any_size_and_prints_once_without_one() {
    let mut daemon = Daemon::start(&["--memory", "64MiB"]);
    let (socket, terminal) =
        (daemon.socket.to_str().unwrap().to_owned(), Terminal(daemon.folder.path().join("tmux")));
    let command =
        format!("{NIBBLE} top --interval 100ms --socket {socket}; echo ended with $?; sleep 60");
    terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", &command]);
    terminal.wait_for_text("of 64.00 MiB");
    daemon.client().put_many((0..12_345).map(|nth| (key(nth), [0; 1000]))).unwrap();
    terminal.wait_for_text("Keys  12.3 k");
    terminal.wait_for_text("90-100");
    let (status, once) = nibble(&["top", "--interval", "1ms", "--socket", &socket]);
    assert!(
        status == 0
            && once.contains("Keys  12.3 k")
            && once.contains("███")
            && !once.contains('\x1b'),
        "{once}"
    );

    daemon.stop(Signal::SIGKILL);
    terminal.wait_for_text("No answer, trying again");
    daemon.restart();
    for [width, height] in [["1", "1"], ["7", "30"], ["200", "3"], ["40", "12"], ["80", "9"]] {
        terminal.tmux(&["resize-window", "-x", width, "-y", height]);
        std::thread::sleep(std::time::Duration::from_millis(150));
    }
    terminal.wait_for_text("Keys  0");
    terminal.tmux(&["send-keys", "q"]);
    terminal.wait_for_text("ended with 0");

    terminal.tmux(&["respawn-pane", "-k", &format!("exec {NIBBLE} top --socket {socket}")]);
    terminal.wait_for_text("q to quit");
    let status =
        format!("/proc/{}/status", terminal.tmux(&["display", "-p", "#{pane_pid}"]).trim());
    assert!(std::fs::read_to_string(&status).unwrap().starts_with("Name:\tnibble"));
    drop(terminal);
    eventually("it ends with its terminal", || {
        !std::fs::read_to_string(&status).is_ok_and(|status| !status.contains("zombie"))
    });
}
