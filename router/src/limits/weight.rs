//! What a protobuf message will take in memory, worked out before it is decoded.
//!
//! Two bytes on the wire can be a whole empty struct in a list, so its length says little.

use std::collections::HashMap;

use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorSet};
use tercet_proto::PUBLIC_DESCRIPTORS;
use tonic::Status;

/// Above the weight of any transaction that is within the other limits.
const MAX_WEIGHT: usize = 256 << 20;
/// The largest struct in any request's lists, rounded up.
const STRUCT_BYTES: usize = 128;
/// A `String` or a `Vec` in a list.
const HANDLE_BYTES: usize = 24;
/// What the allocator rounds a block up by, at about the most.
const BLOCK_BYTES: usize = 8;

/// The fields of a message, by number.
#[derive(Default)]
pub(super) struct Shape(Vec<Option<Field>>);

struct Field {
    /// What each occurrence takes beside its content.
    bytes: usize,
    content: Content,
}

enum Content {
    /// Text or numbers, each byte of which may take this many.
    Flat(usize),
    Message(Shape),
}

type Messages<'a> = HashMap<String, &'a DescriptorProto>;

/// The path of each public method, with the shape of its request.
pub(super) fn shapes() -> HashMap<String, Shape> {
    let set =
        FileDescriptorSet::decode(PUBLIC_DESCRIPTORS).expect("the build wrote valid descriptors");
    let mut messages = Messages::new();
    for file in &set.file {
        index(&format!(".{}", file.package()), &file.message_type, &mut messages);
    }
    let mut shapes = HashMap::new();
    for (file, service) in
        set.file.iter().flat_map(|file| file.service.iter().map(move |it| (file, it)))
    {
        for method in &service.method {
            let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
            shapes.insert(path, Shape::of(method.input_type(), &messages));
        }
    }
    shapes
}

fn index<'a>(scope: &str, declared: &'a [DescriptorProto], messages: &mut Messages<'a>) {
    for message in declared {
        let name = format!("{scope}.{}", message.name());
        index(&name, &message.nested_type, messages);
        messages.insert(name, message);
    }
}

impl Field {
    /// No message of the API holds itself, so this ends.
    fn of(field: &FieldDescriptorProto, messages: &Messages) -> Self {
        let (in_list, content) = match field.r#type() {
            Type::Message => {
                (STRUCT_BYTES, Content::Message(Shape::of(field.type_name(), messages)))
            }
            Type::String | Type::Bytes => (HANDLE_BYTES, Content::Flat(1)),
            Type::Uint32 => (size_of::<u32>(), Content::Flat(size_of::<u32>())),
            _ => (size_of::<u64>(), Content::Flat(size_of::<u64>())),
        };
        Self { bytes: if field.label() == Label::Repeated { in_list } else { 0 }, content }
    }
}

impl Shape {
    fn of(name: &str, messages: &Messages) -> Self {
        let mut fields = Vec::new();
        for field in messages.get(name).iter().flat_map(|message| &message.field) {
            let number = field.number() as usize;
            fields.resize_with(fields.len().max(number + 1), || None);
            fields[number] = Some(Field::of(field, messages));
        }
        Self(fields)
    }

    /// About the most that the message takes once decoded. It refuses one that would take too much.
    pub fn weigh(&self, message: &[u8]) -> Result<usize, Status> {
        let mut weight = 0;
        match self.add(message, &mut weight) {
            _ if weight > MAX_WEIGHT => Err(Status::invalid_argument(format!(
                "the request has too many parts: decoded, it is larger than the limit of {} MiB",
                MAX_WEIGHT >> 20
            ))),
            Some(()) => Ok(weight),
            None => Err(Status::invalid_argument("the request is not a protobuf message")),
        }
    }

    fn add(&self, mut rest: &[u8], weight: &mut usize) -> Option<()> {
        while !rest.is_empty() && *weight <= MAX_WEIGHT {
            let (number, wire) = decode_key(&mut rest).ok()?;
            let field = self.0.get(number as usize).and_then(Option::as_ref);
            *weight += field.map_or(0, |field| field.bytes);
            let Some(field) = field.filter(|_| wire == WireType::LengthDelimited) else {
                skip_field(wire, number, &mut rest, DecodeContext::default()).ok()?;
                continue;
            };
            let length = decode_varint(&mut rest).ok()?.try_into().ok()?;
            let content = rest.split_off(..length)?;
            match &field.content {
                Content::Flat(growth) => *weight += BLOCK_BYTES + growth * length,
                Content::Message(shape) => shape.add(content, weight)?,
            }
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use tercet_proto::v1::{Increment, Pattern, Sample, TransactRequest, Triple, Triples};

    use super::*;

    #[test]
    fn a_message_weighs_what_its_lists_decode_to() {
        let sizes = [
            size_of::<Triple>(),
            size_of::<Pattern>(),
            size_of::<Sample>(),
            size_of::<Increment>(),
        ];
        assert!(sizes.iter().all(|&size| size <= STRUCT_BYTES), "{sizes:?}");
        let asserts = Some(Triples { plain: vec![Triple::default(); 1000], packed: None });
        let message = TransactRequest { asserts, ..Default::default() }.encode_to_vec();
        let shape = &shapes()["/tercet.v1.Tercet/Transact"];
        assert_eq!(shape.weigh(&message).unwrap(), 1000 * STRUCT_BYTES);
        assert!(shape.weigh(&message[..message.len() - 1]).is_err());
    }
}
