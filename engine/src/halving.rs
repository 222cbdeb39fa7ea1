//! Finds where a span's bytes divide in two, from RocksDB's size estimates and a few seeks.

use std::ops::ControlFlow;

use flotilla_proto::Span;

use crate::{Data, Direction, Result};

/// Each step at least halves the distance between two keys, and most do far better.
const MAX_STEPS: usize = 256;

impl Data {
    /// A key of the span with about half its bytes below it. `None` if it has fewer than two keys.
    pub fn middle_key(&self, span: &Span) -> Result<Option<Vec<u8>>> {
        let (Some(mut low), Some(mut high)) =
            (self.edge(span, Direction::Forward)?, self.edge(span, Direction::Reverse)?)
        else {
            return Ok(None);
        };
        let (total, mut best) = (self.approximate_size(span), None);
        for _ in 0..MAX_STEPS {
            if low >= high {
                break;
            }
            let middle = bytes::Bytes::from(halfway(&low, &high));
            let (below, above) =
                (Span { end: middle.clone(), ..span.clone() }, Span { start: middle, ..span.clone() });
            let (Some(last_below), Some(first_above)) =
                (self.edge(&below, Direction::Reverse)?, self.edge(&above, Direction::Forward)?)
            else {
                break;
            };
            let (bytes_below, bytes_above) = (self.approximate_size(&below), self.approximate_size(&above));
            let miss = bytes_below.abs_diff(bytes_above);
            best = best.into_iter().chain([(miss, first_above.clone())]).min();
            if miss <= total / 32 {
                break;
            }
            if bytes_below < bytes_above { low = first_above } else { high = last_below }
        }
        Ok(best.map(|(_, key)| key))
    }

    fn edge(&self, span: &Span, direction: Direction) -> Result<Option<Vec<u8>>> {
        let mut edge = None;
        self.scan(span, direction, |key, _| {
            edge = Some(key.to_vec());
            ControlFlow::Break(())
        })?;
        Ok(edge)
    }
}

/// A key above `low` and at or below `high`, about halfway at the first byte where they differ.
fn halfway(low: &[u8], high: &[u8]) -> Vec<u8> {
    let shared = low.iter().zip(high).take_while(|(a, b)| a == b).count();
    let top = high[shared];
    let byte = low.get(shared).map_or(top / 2, |bottom| bottom + (top - bottom).div_ceil(2));
    [&high[..shared], &[byte]].concat()
}
