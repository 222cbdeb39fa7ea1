use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;

fn one(key: &str, value: &str, line: usize) -> Entry {
    Entry { key: key.into(), value: Value::One(value.into()), line }
}

#[test]
fn a_line_with_one_plausible_meaning_is_read() {
    for (line, value) in [
        ("k = 64 mb", "64 mb"),
        ("k=64MiB # a comment", "64MiB"),
        ("k = 127.0.0.1:2379, db2:2379", "127.0.0.1:2379, db2:2379"),
        ("k = “rack 7”", "rack 7"),
        ("k = ‘rack 7’ # it’s new", "rack 7"),
        ("\u{a0}k\u{a0}=\u{200b} \"“a”\u{a0}b\"", "“a”\u{a0}b"),
        ("k = 1_024", "1024"),
        ("k = 0x10", "16"),
        ("k = 1.10", "1.10"),
        ("k = True", "True"),
        ("k = \" padded \"", "padded"),
    ] {
        assert_eq!(decode(line.as_bytes()), Ok(vec![one("k", value, 1)]), "{line}");
    }
}

#[test]
fn any_other_line_is_named() {
    for line in [
        "k: v",
        "k =",
        "k = \"open",
        "k = a#b",
        "k = a ; note",
        "k = a // note",
        "k = a,",
        "k = $HOME",
        "k = a b = c",
        "k = [[1]]",
        "k = \"C:\\temp\"",
        "a = 2",
        "[open",
    ] {
        let fault = decode(format!("# first\na = 1\n{line}\n").as_bytes()).expect_err(line);
        assert_eq!(fault.line, 3, "{line}: {}", fault.cause);
    }
}

#[test]
fn a_code_page_is_harmless_in_a_comment_and_refused_elsewhere() {
    assert_eq!(decode(b"# gr\xf6\xdfe\nk = 1"), Ok(vec![one("k", "1", 2)]));
    for bytes in [&b"\nk = \"K\xf6ln\""[..], b"\nk = K\xf6ln", b"\nk = \x93a\x94"] {
        assert_eq!(decode(bytes), Err(Fault { line: 2, cause: NOT_UNICODE.into() }));
    }
}

#[test]
fn sections_become_dotted_keys() {
    assert_eq!(decode(b"z = 1\n[a.b]\nc = { d = 2 }"), Ok(vec![one("z", "1", 1), one("a.b.c.d", "2", 3)]));
}

#[test]
fn deep_nesting_is_refused() {
    for text in [format!("k = {}", "[".repeat(60_000)), format!("{}k = 1", "k.".repeat(30_000))] {
        assert_eq!(decode(text.as_bytes()).unwrap_err().line, 1);
    }
}

#[derive(Clone, Debug)]
struct Habits {
    /// The width of a code unit, and whether its high byte comes first.
    encoding: (usize, bool),
    mark: &'static str,
    line_end: &'static str,
    space: &'static str,
    quotes: (&'static str, &'static str),
}

fn habits() -> impl Strategy<Value = Habits> {
    let parts = (
        select(vec![(1, false), (2, false), (2, true), (4, false), (4, true)]),
        select(vec!["", "\u{feff}"]),
        select(vec!["\n", "\r\n", "\r"]),
        select(vec!["", " ", "\t", "\u{a0}", "\u{3000}"]),
        select(vec![("\"", "\""), ("'", "'"), ("“", "”"), ("‘", "’"), ("„", "“")]),
    );
    parts.prop_map(|(encoding, mark, line_end, space, quotes)| Habits {
        encoding,
        mark,
        line_end,
        space,
        quotes,
    })
}

fn save(entries: &[Entry], habits: &Habits) -> Vec<u8> {
    let Habits { encoding, mark, line_end, space, quotes: (open, close) } = habits;
    let quoted = |text: &String| format!("{open}{text}{close}");
    let mut text = format!("{mark}# Größe 🚢{line_end}");
    for Entry { key, value, .. } in entries {
        let value = match value {
            Value::One(text) => quoted(text),
            Value::List(items) => format!("[{}]", items.iter().map(quoted).collect::<Vec<_>>().join(",")),
        };
        text += &format!("{space}{key}{space}={space}{value}{space}{line_end}");
    }
    match encoding {
        (2, false) => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        (2, true) => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        (4, false) => text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
        (4, true) => text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        _ => text.into_bytes(),
    }
}

fn entries() -> impl Strategy<Value = Vec<Entry>> {
    const TEXT: &str = "[a-z0-9ö🚢]([a-z0-9 #=,:/.\\[\\]ö]{0,8}[a-z0-9])?";
    let value = prop_oneof![TEXT.prop_map(Value::One), vec(TEXT, 0..3).prop_map(Value::List)];
    let numbered = |((key, value), line)| Entry { key, value, line };
    btree_map("[a-z_]{1,8}", value, 0..6)
        .prop_map(move |pairs| pairs.into_iter().zip(2..).map(numbered).collect())
}

fn seeded() -> ProptestConfig {
    let config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    let is_varied = std::env::var_os("PROPTEST_RNG_SEED").is_some();
    ProptestConfig { rng_seed: if is_varied { config.rng_seed } else { RngSeed::Fixed(1) }, ..config }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_file_means_the_same_however_it_is_saved(entries in entries(), habits in habits()) {
        prop_assert_eq!(decode(&save(&entries, &habits)), Ok(entries));
    }

    #[test]
    fn a_damaged_file_is_read_or_has_one_of_its_lines_named(
        entries in entries(),
        habits in habits(),
        damage in vec(any::<(prop::sample::Index, Option<u8>)>(), 1..4),
    ) {
        let mut bytes = save(&entries, &habits);
        for (place, byte) in damage {
            let place = place.index(bytes.len());
            bytes.splice(place..=place, byte);
        }
        let lines = 1..=encoding::text(&bytes).split('\n').count();
        match decode(&bytes) {
            Ok(entries) => prop_assert!(entries.iter().all(|entry| lines.contains(&entry.line))),
            Err(fault) => prop_assert!(lines.contains(&fault.line) && !fault.cause.is_empty()),
        }
    }

    #[test]
    fn a_line_is_mended_once_and_for_all(line in "[a-c =#\"'“”‘’\\\\,\u{a0}\u{200b}]{0,16}") {
        let mended = mending::mend(&line);
        prop_assert_eq!(mending::mend(&mended), mended);
    }
}
