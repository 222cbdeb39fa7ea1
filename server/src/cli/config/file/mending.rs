//! Rewrites a line that is not TOML into what its writer plainly meant.

use toml::de::DeTable;

const CURLY_DOUBLE: [char; 3] = ['“', '”', '„'];
const CURLY_SINGLE: [char; 3] = ['‘', '’', '‚'];
const INVISIBLE: [char; 3] = ['\u{200b}', '\u{2060}', '\u{feff}'];

/// Returns the line as it is if it is valid, or if nothing can be done for it.
pub fn mend(line: &str) -> String {
    let line = straighten(line);
    quote_bare_value(&line).filter(|_| DeTable::parse(&line).is_err()).unwrap_or(line)
}

/// Undoes what word processors and web pages do to quotes and spaces, but not inside a string.
fn straighten(line: &str) -> String {
    let straight = |c| match c {
        _ if CURLY_DOUBLE.contains(&c) => '"',
        _ if CURLY_SINGLE.contains(&c) => '\'',
        _ => c,
    };
    let (mut mended, mut characters, mut opened_by) = (String::new(), line.chars(), None);
    while let Some(c) = characters.next() {
        match opened_by {
            None if c == '#' => return format!("{mended}#{}", characters.as_str()),
            None if INVISIBLE.contains(&c) => {}
            None if c.is_whitespace() => mended.push(' '),
            None => {
                opened_by = matches!(straight(c), '"' | '\'').then_some(c);
                mended.push(straight(c));
            }
            Some(quote) if c == '\\' && straight(quote) == '"' => {
                mended.push(c);
                mended.extend(characters.next());
            }
            // A string that opens with a straight quote may hold curly ones.
            Some(quote) if c == quote || (straight(quote) != quote && straight(c) == straight(quote)) => {
                opened_by = None;
                mended.push(straight(c));
            }
            Some(_) => mended.push(c),
        }
    }
    mended
}

/// `memory = 64 mb`, but nothing that could be another language's comment, variable or separator.
fn quote_bare_value(line: &str) -> Option<String> {
    let (key, rest) = line.split_once('=').filter(|(key, _)| !key.contains('#'))?;
    let value = rest.split_once(" #").map_or(rest, |(value, _comment)| value).trim();
    let is_plain = value.chars().all(|c| c.is_alphanumeric() || " .,:/_-".contains(c));
    let is_whole =
        !value.is_empty() && !value.ends_with(',') && !value.contains(" /") && !value.contains(" -");
    (is_plain && is_whole).then(|| format!("{key}= \"{value}\""))
}
