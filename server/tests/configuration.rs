//! Flags, variables and the file, as `flotilla config` reports them.

use std::fs;
use std::process::Command;

use serde_json::Value;

/// Runs `flotilla` in a folder that holds `etc/node.toml`. Returns what it printed, or its complaint.
fn run(line: &str, variables: &[(&str, &str)], file: impl AsRef<[u8]>) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("etc")).unwrap();
    fs::write(folder.path().join("etc/node.toml"), file).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_flotilla"));
    command.args(line.split(' ')).env_clear().envs(variables.iter().copied()).current_dir(&folder);
    let output = command.output().unwrap();
    match output.status.code() {
        Some(0) => Ok(String::from_utf8(output.stdout).unwrap()),
        Some(2) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{line}: {output:?}"),
    }
}

fn of_file(file: impl AsRef<[u8]>) -> Result<String, String> {
    run("config --json --config etc/node.toml", &[], file)
}

/// `value from origin`
fn in_force(json: &str, key: &str) -> String {
    let rows: Vec<Value> = serde_json::from_str(json).unwrap();
    let row = rows.iter().find(|row| row["key"] == key).unwrap_or_else(|| panic!("no {key} in {json}"));
    format!("{} from {}", row["value"].as_str().unwrap_or("nothing"), row["origin"].as_str().unwrap())
}

#[test]
fn a_flag_overrides_a_variable_which_overrides_the_file() {
    let file = "zone = 'file'\njoin = ['file:1']\nthreads = 3\ndir = 'data'\nadvertise = ''";
    let variables = [
        ("FLOTILLA_CONFIG", "etc/node.toml"),
        ("FLOTILLA_ZONE", "variable"),
        ("FLOTILLA_JOIN", "a:1,b:2"),
        ("FLOTILLA_THREADS", ""),
    ];
    let json = run("config --zone flag --json --", &variables, file).unwrap();
    for (key, expected) in [
        ("zone", "flag from --zone"),
        ("join", "a:1,b:2 from FLOTILLA_JOIN"),
        ("threads", "3 from etc/node.toml:3"),
        ("dir", "etc/data from etc/node.toml:4"),
        ("listen", "127.0.0.1:2379 from default"),
        ("advertise", "nothing from default"),
    ] {
        assert_eq!(in_force(&json, key), expected);
    }
}

#[test]
fn a_file_as_people_save_it_gives_what_a_clean_one_gives() {
    let clean =
        of_file("reserve = \"64MiB\"\njoin = [\"a:1\", \"b:2\"]\nraw_listen = \"127.0.0.1:7\"\n").unwrap();
    assert_eq!(in_force(&clean, "reserve"), "64MiB from etc/node.toml:1");
    let typed = "\u{feff}Reserve = 64 mb\r\njoin = “a:1, b:2”\r\nraw-listen=127.0.0.1:7";
    let wide = |unit: fn(u16) -> [u8; 2]| typed.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in [typed.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        assert_eq!(of_file(bytes).as_ref(), Ok(&clean));
    }
}

#[test]
fn a_fault_in_the_file_is_given_with_its_line_and_its_cause() {
    for (line, expected) in [
        ("memroy = '1GiB'", "did you mean memory?"),
        ("node.dir = '/x'", "did you mean dir, outside any [section]?"),
        ("qqq = 1", "the keys are dir, listen"),
        ("peers = 'a:1'", "the keys are dir, listen"),
        ("data_dir = '/x'", "did you mean dir?"),
        ("cert = '/x'", "did you mean tls_cert?"),
        ("dri = '/x'", "did you mean dir?"),
        ("dir = '\u{200b}/data'", "invisible character U+200B"),
        ("dir = '$HOME/data'", "whole path"),
        ("advertise = '0.0.0.0:1'", "nobody can connect"),
        ("replicas = 5", "flotilla setting set replicas VALUE"),
        ("range = { split_size = '1GiB' }", "flotilla setting set range.split_size VALUE"),
        ("config = 'other.toml'", "cannot name another"),
        ("ZONE = 'b'", "already set on line 1"),
        ("memory = 64 mb", "it must be from 256MiB"),
        ("threads = 0", "threads cannot be \"0\""),
        ("join = ['a:1', 'b']", "HOST:PORT"),
        ("log_format = 'xml'", "it must be text or json"),
        ("dir = ['a', 'b']", "not a list"),
        ("dir = '~/data'", "whole path"),
        ("dir: /data", "key = \"value\""),
        ("\"\\u001b[2J\" = 1", "is not a key"),
    ] {
        let complaint = of_file(format!("zone = 'a'\n{line}\n")).expect_err(line);
        assert!(complaint.contains("etc/node.toml, line 2: ") && complaint.contains(expected), "{complaint}");
        assert!(!complaint.contains('\x1b'), "{complaint:?}");
    }
}

#[test]
fn start_names_what_is_wrong_with_a_variable_or_a_whole_file() {
    let complaint = |line, variables: &[_]| run(line, variables, vec![b'#'; 100_000]).unwrap_err();
    assert!(
        complaint("start", &[("FLOTILLA_MEMORY", "lots")]).contains("FLOTILLA_MEMORY cannot be \"lots\"")
    );
    assert!(complaint("start --config absent.toml", &[]).contains("absent.toml: No such file"));
    assert!(complaint("start --config etc/node.toml", &[]).contains("over 64KiB"));
}

#[test]
fn other_commands_ignore_the_variables_of_a_node() {
    let script = run("completions bash", &[("FLOTILLA_CONFIG", "absent.toml")], "").unwrap();
    assert!(script.contains("--raw-advertise"));
}

#[test]
fn config_refuses_what_start_would_and_both_with_the_status_that_stops_restarts() {
    for (file, expected) in [
        ("listen = '0.0.0.0:1'", "--insecure"),
        ("listen = '0.0.0.0:1'\ninsecure = true", "--advertise"),
        ("listen = '127.0.0.1:1'\nraw_listen = '127.0.0.1:1'", "two ports"),
        ("tls_key = 'node.key'", "--tls-cert"),
        ("zone = 'rack\u{a0}1'", "U+00A0"),
        (&format!("zone = '{}'", "z".repeat(256)), "at most 255 bytes"),
    ] {
        // The folder cannot be opened, which comes before the ports, so `start` binds nothing whatever happens.
        for line in ["config --config etc/node.toml", "start --config etc/node.toml --dir etc/node.toml"] {
            let complaint = run(line, &[], file).expect_err(file);
            assert!(complaint.contains(expected), "{complaint}");
        }
    }
}

#[test]
fn a_name_in_any_script_is_kept_and_a_variable_is_trimmed() {
    let json = run("config --json", &[("FLOTILLA_ZONE", "Zu\u{308}rich 東 1\r")], "").unwrap();
    assert_eq!(in_force(&json, "zone"), "Zu\u{308}rich 東 1 from FLOTILLA_ZONE");
}

#[test]
fn the_sample_file_lacks_only_its_certificate_once_all_that_it_offers_is_taken() {
    let sample = include_str!("../../packaging/flotilla.toml").replace("/etc/flotilla", "absent");
    let taken = |line| str::strip_prefix(line, '#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line);
    let complaint = of_file(sample.lines().map(taken).collect::<Vec<_>>().join("\n")).unwrap_err();
    assert!(complaint.contains("cannot read etc/absent/"), "{complaint}");
}

#[test]
fn a_name_that_does_not_resolve_leaves_the_service_free_to_restart() {
    // The resolver refuses an empty label without asking anybody.
    let flags = "--dir data --listen no..host:2379";
    assert!(run(&format!("config {flags}"), &[], "").unwrap_err().contains("cannot resolve no..host:2379"));
    let (folder, mut start) = (tempfile::tempdir().unwrap(), Command::new(env!("CARGO_BIN_EXE_flotilla")));
    let output = start.arg("start").args(flags.split(' ')).env_clear().current_dir(&folder).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8(output.stderr).unwrap().contains("cannot resolve no..host:2379"));
}

#[test]
fn a_blank_variable_names_no_certificate() {
    let json = run("config --json", &[("FLOTILLA_TLS_CERT", " \r")], "").unwrap();
    assert_eq!(in_force(&json, "tls_cert"), "nothing from default");
}
