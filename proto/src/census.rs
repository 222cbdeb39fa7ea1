//! Counts the items in the lists of an encoded request, before it is decoded. An empty item takes a byte
//! or two on the wire and a hundred times that in memory, so a request's length does not tell its cost.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorSet};

/// In one gRPC message to a node: the largest batch with a TTL for each key, and some to spare.
pub const MAX_LIST_ITEMS: usize = 600_000;
const SCHEMA: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/schema.bin"));

/// Every call that a node serves, by its path.
pub struct Census(BTreeMap<String, Method>);

#[derive(Clone)]
pub struct Method {
    takes_stream: bool,
    request: Arc<Shape>,
}

/// The fields of a message that are lists or lead to some, by ascending number.
#[derive(Default)]
struct Shape(Vec<(u32, Field)>);

enum Field {
    /// A list of numbers, which may be packed.
    Numbers,
    /// A list of anything else.
    Items(Shape),
    Nested(Shape),
}

impl Census {
    pub fn of_all_services() -> Self {
        let files = FileDescriptorSet::decode(SCHEMA).expect("the build wrote a valid schema").file;
        let mut messages = BTreeMap::new();
        for file in &files {
            index(&format!(".{}", file.package()), &file.message_type, &mut messages);
        }
        let mut methods = BTreeMap::new();
        for (file, service) in files.iter().flat_map(|file| file.service.iter().map(move |it| (file, it))) {
            for method in &service.method {
                let request = Arc::new(Shape::of(method.input_type(), &messages));
                let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
                methods.insert(path, Method { takes_stream: method.client_streaming(), request });
            }
        }
        Self(methods)
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn method(&self, path: &str) -> Option<Method> {
        self.0.get(path).cloned()
    }
}

impl Method {
    pub fn takes_stream(&self) -> bool {
        self.takes_stream
    }

    /// Of a malformed request, at least those that a decoder would make before it gave up.
    pub fn list_items(&self, request: &[u8]) -> usize {
        let mut items = 0;
        self.request.count(request, &mut items);
        items
    }
}

type Messages<'a> = BTreeMap<String, &'a DescriptorProto>;

fn index<'a>(scope: &str, messages: &'a [DescriptorProto], all: &mut Messages<'a>) {
    for message in messages {
        let name = format!("{scope}.{}", message.name());
        index(&name, &message.nested_type, all);
        all.insert(name, message);
    }
}

impl Shape {
    /// No message of ours contains itself, so this ends.
    fn of(name: &str, messages: &Messages) -> Self {
        let describe = |field: &FieldDescriptorProto| {
            let inner = Self::of(field.type_name(), messages);
            let kind = match (field.label(), field.r#type()) {
                (Label::Repeated, Type::Message | Type::Bytes | Type::String) => Field::Items(inner),
                (Label::Repeated, _) => Field::Numbers,
                _ if inner.0.is_empty() => return None,
                _ => Field::Nested(inner),
            };
            Some((field.number() as u32, kind))
        };
        let mut fields: Vec<_> =
            messages.get(name).iter().flat_map(|it| &it.field).filter_map(describe).collect();
        fields.sort_by_key(|(number, _)| *number);
        Self(fields)
    }

    fn count(&self, mut bytes: &[u8], items: &mut usize) -> Option<()> {
        while !bytes.is_empty() && !self.0.is_empty() {
            let (number, wire_type) = decode_key(&mut bytes).ok()?;
            let field =
                self.0.binary_search_by_key(&number, |(number, _)| *number).ok().map(|at| &self.0[at].1);
            let Some(field) = field.filter(|_| wire_type == WireType::LengthDelimited) else {
                *items += usize::from(field.is_some());
                skip_field(wire_type, number, &mut bytes, DecodeContext::default()).ok()?;
                continue;
            };
            let length = usize::try_from(decode_varint(&mut bytes).ok()?).ok()?;
            let content = bytes.split_off(..length.min(bytes.len()))?;
            match field {
                Field::Numbers => *items += content.iter().filter(|byte| **byte < 0x80).count(),
                Field::Items(shape) | Field::Nested(shape) => {
                    *items += usize::from(matches!(field, Field::Items(_)));
                    // A decoder reads a field that overruns its message to the end, before it objects.
                    if shape.count(content, items).is_none() {
                        *items += bytes.len();
                        return None;
                    }
                }
            }
            (content.len() == length).then_some(())?;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tikv::kvrpcpb::{KvPair, RawBatchPutRequest};
    use crate::tikv::tikvpb::BatchCommandsRequest;
    use crate::tikv::tikvpb::batch_commands_request::Request;
    use crate::tikv::tikvpb::batch_commands_request::request::Cmd;

    #[test]
    fn items_are_counted_at_every_depth_and_values_are_not_looked_into() {
        let pair = KvPair { value: [0x12, 0].repeat(50).into(), ..Default::default() };
        let put = RawBatchPutRequest { pairs: vec![pair; 3], ttls: vec![1, 1 << 40], ..Default::default() };
        let requests = vec![Request { cmd: Some(Cmd::RawBatchPut(put)) }, Request::default()];
        let batch = BatchCommandsRequest { requests, request_ids: vec![7, 300] };
        let method = Census::of_all_services().method("/tikvpb.Tikv/BatchCommands").unwrap();
        assert!(method.takes_stream());
        assert_eq!(method.list_items(&batch.encode_to_vec()), 2 + 2 + 3 + 2);
    }

    #[test]
    fn a_list_cannot_hide_in_a_field_that_overruns_its_message() {
        // A request of three bytes, in which a batch get claims the 200 that follow.
        let bytes = [&[0x0a, 3, 0x72, 0xc8, 1][..], &[0x12, 0].repeat(100)].concat();
        let method = Census::of_all_services().method("/tikvpb.Tikv/BatchCommands").unwrap();
        assert!(method.list_items(&bytes) >= 100);
    }
}
