//! The mock's key-value commands. Each refuses a request that strays outside its range.

use bytes::Bytes;
use flotilla_proto::admin::RangeInfo;
use flotilla_proto::limits::MAX_WRITE_BYTES;
use flotilla_proto::tikv::kvrpcpb::*;

use super::world::{Served, World, holds, refusal};

impl World {
    pub fn get(&mut self, range: &RangeInfo, request: RawGetRequest) -> Served<RawGetResponse> {
        let value = self.data.get(inside(range, &request.key)?).cloned();
        Ok(RawGetResponse {
            not_found: value.is_none(),
            value: value.unwrap_or_default(),
            ..Default::default()
        })
    }

    pub fn batch_get(
        &mut self,
        range: &RangeInfo,
        request: RawBatchGetRequest,
    ) -> Served<RawBatchGetResponse> {
        let mut pairs = Vec::new();
        for key in &request.keys {
            pairs.extend(self.data.get_key_value(inside(range, key)?).map(pair));
        }
        Ok(RawBatchGetResponse { pairs: within(self.read_limit, pairs)?, region_error: None })
    }

    pub fn ttl(&mut self, range: &RangeInfo, request: RawGetKeyTtlRequest) -> Served<RawGetKeyTtlResponse> {
        let not_found = !self.data.contains_key(inside(range, &request.key)?);
        let ttl = self.ttls.get(&request.key).copied().unwrap_or(0);
        Ok(RawGetKeyTtlResponse { not_found, ttl, ..Default::default() })
    }

    pub fn scan(&mut self, range: &RangeInfo, request: RawScanRequest) -> Served<RawScanResponse> {
        let RawScanRequest { start_key, end_key, reverse, limit, .. } = request;
        let (start, end) = if reverse { (end_key, start_key) } else { (start_key, end_key) };
        let span = RangeInfo { start, end, ..Default::default() };
        let matching = self.data.iter().filter(|(key, _)| holds(range, key) && holds(&span, key)).map(pair);
        let limit = limit as usize;
        let pairs =
            if reverse { matching.rev().take(limit).collect() } else { matching.take(limit).collect() };
        Ok(RawScanResponse { kvs: within(self.read_limit, pairs)?, region_error: None })
    }

    pub fn put(&mut self, range: &RangeInfo, request: RawPutRequest) -> Served<RawPutResponse> {
        self.data.insert(inside(range, &request.key)?.clone(), request.value);
        self.ttls.insert(request.key, request.ttl);
        Ok(Default::default())
    }

    pub fn batch_put(
        &mut self,
        range: &RangeInfo,
        request: RawBatchPutRequest,
    ) -> Served<RawBatchPutResponse> {
        for KvPair { key, value } in within(MAX_WRITE_BYTES, request.pairs)? {
            self.data.insert(inside(range, &key)?.clone(), value);
        }
        Ok(Default::default())
    }

    pub fn delete(&mut self, range: &RangeInfo, request: RawDeleteRequest) -> Served<RawDeleteResponse> {
        self.data.remove(inside(range, &request.key)?);
        Ok(Default::default())
    }

    pub fn batch_delete(
        &mut self,
        range: &RangeInfo,
        request: RawBatchDeleteRequest,
    ) -> Served<RawBatchDeleteResponse> {
        for key in &request.keys {
            self.data.remove(inside(range, key)?);
        }
        Ok(Default::default())
    }

    pub fn delete_range(
        &mut self,
        range: &RangeInfo,
        request: RawDeleteRangeRequest,
    ) -> Served<RawDeleteRangeResponse> {
        let span = RangeInfo { start: request.start_key, end: request.end_key, ..Default::default() };
        inside(range, &span.start)?;
        if !range.end.is_empty() && (span.end.is_empty() || span.end > range.end) {
            return Err(refusal("the span ends outside the range"));
        }
        self.data.retain(|key, _| !holds(&span, key));
        Ok(Default::default())
    }

    pub fn compare_and_swap(&mut self, range: &RangeInfo, request: RawCasRequest) -> Served<RawCasResponse> {
        let previous = self.data.get(inside(range, &request.key)?).cloned();
        let succeed = previous == (!request.previous_not_exist).then_some(request.previous_value);
        if succeed {
            self.data.insert(request.key, request.value);
        }
        let (previous_not_exist, previous_value) = (previous.is_none(), previous.unwrap_or_default());
        Ok(RawCasResponse { succeed, previous_not_exist, previous_value, ..Default::default() })
    }
}

fn pair((key, value): (&Bytes, &Bytes)) -> KvPair {
    KvPair { key: key.clone(), value: value.clone() }
}

fn inside<'a>(range: &RangeInfo, key: &'a Bytes) -> Served<&'a Bytes> {
    if holds(range, key) { Ok(key) } else { Err(refusal("the key is outside the range")) }
}

fn within(limit: usize, pairs: Vec<KvPair>) -> Served<Vec<KvPair>> {
    let bytes: usize = pairs.iter().map(|pair| pair.key.len() + pair.value.len()).sum();
    if bytes <= limit { Ok(pairs) } else { Err(refusal("too many bytes")) }
}
