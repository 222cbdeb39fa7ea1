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
fn the_lines_that_the_sample_file_offers_are_valid() {
    let sample = include_str!("../../packaging/flotilla.toml");
    let offered: Vec<_> = sample.lines().filter_map(|line| line.strip_prefix('#')).collect();
    let offered: Vec<_> = offered.into_iter().filter(|line| !line.starts_with(' ')).collect();
    assert_eq!(
        in_force(&of_file(offered.join("\n")).unwrap(), "listen"),
        "0.0.0.0:2379 from etc/node.toml:1"
    );
}
