//! The keyspaces in the cluster record. They are never removed, so a keyspace's place is its id.

use flotilla_proto::storage::ClusterRecord;

/// Every cluster has it, with id 0.
const DEFAULT: &str = "DEFAULT";
const MAX_KEYSPACES: usize = 1000;
const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyspaceError {
    #[error("a keyspace's name must be 1 to {MAX_NAME_BYTES} ASCII letters, digits, '-' or '_'")]
    Name,
    #[error("the cluster has {MAX_KEYSPACES} keyspaces, the most that it can record")]
    Full,
}

/// Ids and names, in order of id.
pub fn keyspaces(record: &ClusterRecord) -> impl Iterator<Item = (u32, &str)> {
    (0..).zip([DEFAULT].into_iter().chain(record.keyspaces.iter().map(String::as_str)))
}

pub fn keyspace_id(record: &ClusterRecord, name: &str) -> Option<u32> {
    keyspaces(record).find(|(_, known)| *known == name).map(|(id, _)| id)
}

/// A name that is listed already is no error.
pub fn create_keyspace(record: &mut ClusterRecord, name: String) -> Result<(), KeyspaceError> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_plain) {
        return Err(KeyspaceError::Name);
    }
    if keyspace_id(record, &name).is_none() {
        if keyspaces(record).count() >= MAX_KEYSPACES {
            return Err(KeyspaceError::Full);
        }
        record.keyspaces.push(name);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_id() {
        let mut record = ClusterRecord::default();
        for name in ["shop", "DEFAULT", "mail", "shop"] {
            create_keyspace(&mut record, name.into()).unwrap();
        }
        assert_eq!(keyspaces(&record).collect::<Vec<_>>(), [(0, "DEFAULT"), (1, "shop"), (2, "mail")]);
    }

    #[test]
    fn names_and_their_number_are_bounded() {
        let mut record = ClusterRecord::default();
        for name in ["", "two words", "\x1b[2J", &"n".repeat(65)] {
            assert_eq!(create_keyspace(&mut record, name.into()), Err(KeyspaceError::Name));
        }
        (1..MAX_KEYSPACES).for_each(|id| create_keyspace(&mut record, id.to_string()).unwrap());
        assert_eq!(create_keyspace(&mut record, "more".into()), Err(KeyspaceError::Full));
        assert_eq!(create_keyspace(&mut record, "7".into()), Ok(()));
    }
}
