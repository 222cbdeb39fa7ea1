//! What an account holds, and what all of them must add up to in any snapshot.
//!
//! The total shows a transfer that is torn, or that overwrote another. It cannot show one that is lost
//! whole, so each account also counts its entries.

use std::ops::RangeInclusive;

use bytes::Bytes;

const OPENING_BALANCE: i64 = 1000;
const ACCOUNTS_SHOWN: usize = 100;

#[derive(Clone, Copy)]
pub struct Account {
    /// It may be overdrawn.
    balance: i64,
    entries: u64,
}

impl Account {
    pub const NEW: Self = Self { balance: OPENING_BALANCE, entries: 0 };

    pub fn decode(value: &[u8]) -> Option<Self> {
        let (balance, entries) = str::from_utf8(value).ok()?.split_once(' ')?;
        Some(Self { balance: balance.parse().ok()?, entries: entries.parse().ok()? })
    }

    pub fn encode(self) -> Bytes {
        format!("{} {}", self.balance, self.entries).into()
    }

    pub fn after(self, amount: i64) -> Self {
        Self { balance: self.balance.saturating_add(amount), entries: self.entries.saturating_add(1) }
    }
}

pub struct Wrong {
    pub problem: String,
    /// The first of them, as they were read.
    pub accounts: Vec<String>,
}

/// `transfers` runs from those acknowledged before the snapshot to all that may have committed.
pub fn judge(
    version: u64,
    found: &[(Bytes, Bytes)],
    accounts: u64,
    transfers: RangeInclusive<u64>,
) -> Option<Wrong> {
    let problem = format!("in the snapshot at {version}, {}", problem(found, accounts, transfers)?);
    let show = |(key, value): &(Bytes, Bytes)| format!("{}: {}", key.escape_ascii(), value.escape_ascii());
    Some(Wrong { problem, accounts: found.iter().take(ACCOUNTS_SHOWN).map(show).collect() })
}

fn problem(found: &[(Bytes, Bytes)], accounts: u64, transfers: RangeInclusive<u64>) -> Option<String> {
    let (mut total, mut entries) = (0, 0);
    for (key, value) in found {
        let Some(account) = Account::decode(value) else {
            return Some(format!("{} holds no balance", key.escape_ascii()));
        };
        total += i128::from(account.balance);
        entries += u128::from(account.entries);
    }
    let expected = i128::from(accounts) * i128::from(OPENING_BALANCE);
    let [least, most] = [transfers.start(), transfers.end()].map(|count| 2 * u128::from(*count));
    if found.len() as u64 != accounts {
        Some(format!("there are {} accounts instead of {accounts}", found.len()))
    } else if total != expected {
        Some(format!("the total is {total} instead of {expected}"))
    } else if entries % 2 == 1 || !(least..=most).contains(&entries) {
        Some(format!("the accounts have {entries} entries, where each of {transfers:?} transfers made two"))
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(values: &[&'static str], transfers: RangeInclusive<u64>) -> String {
        let found: Vec<_> = values.iter().map(|value| (Bytes::from("k"), Bytes::from(*value))).collect();
        problem(&found, 2, transfers).unwrap_or_default()
    }

    #[test]
    fn a_transfer_may_be_in_a_snapshot_or_not_while_its_outcome_is_open() {
        assert_eq!(verdict(&["1000 0", "1000 0"], 0..=1), "");
        assert_eq!(verdict(&["-5 1", "2005 1"], 0..=1), "");
    }

    #[test]
    fn torn_lost_and_refused_transfers_are_caught_and_so_are_damaged_accounts() {
        assert_eq!(verdict(&["993 1", "1000 0"], 0..=1), "the total is 1993 instead of 2000");
        assert!(verdict(&["1000 0", "1000 0"], 1..=1).contains("have 0 entries"));
        assert!(verdict(&["993 1", "1007 1"], 0..=0).contains("have 2 entries"));
        assert_eq!(verdict(&["2000 0"], 0..=0), "there are 1 accounts instead of 2");
        assert_eq!(verdict(&["2000 0", "junk"], 0..=0), "k holds no balance");
    }
}
