//! The check itself, on altered copies of the real descriptors.

use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorProto};

use super::{PUBLIC, missing, promises, public_files};

type File = FileDescriptorProto;
type Change = fn(&mut File);

fn message<'a>(file: &'a mut File, name: &str) -> &'a mut DescriptorProto {
    file.message_type.iter_mut().find(|message| message.name() == name).unwrap()
}

fn field<'a>(file: &'a mut File, path: &str) -> &'a mut FieldDescriptorProto {
    let (owner, name) = path.split_once('.').unwrap();
    message(file, owner).field.iter_mut().find(|field| field.name() == name).unwrap()
}

/// The promises that a change to `cluster.proto` breaks, and those that it adds.
fn judge(change: Change) -> (String, String) {
    let mut files = public_files();
    change(files.file.iter_mut().find(|file| file.name() == "tercet/v1/cluster.proto").unwrap());
    let now = promises(&files);
    (missing(&PUBLIC.recorded(), &now), missing(&now, &PUBLIC.recorded()))
}

#[test]
fn each_kind_of_break_is_caught_and_named() {
    const EPOCH: &str = "ReshapeResponse.epoch";
    let breaks: &[(&str, Change)] = &[
        (EPOCH, |file| message(file, "ReshapeResponse").field.clear()),
        (EPOCH, |file| field(file, EPOCH).name = Some("era".into())),
        (EPOCH, |file| field(file, EPOCH).number = Some(2)),
        (EPOCH, |file| field(file, EPOCH).set_type(Type::Sint64)),
        (EPOCH, |file| field(file, EPOCH).set_label(Label::Repeated)),
        (EPOCH, |file| field(file, EPOCH).proto3_optional = Some(true)),
        (EPOCH, |file| {
            message(file, "ReshapeResponse").oneof_decl.push(Default::default());
            field(file, EPOCH).oneof_index = Some(0);
        }),
        ("VerifyResponse.replicas", |file| {
            field(file, "VerifyResponse.replicas").type_name = Some(".tercet.v1.Term".into());
        }),
        ("ReshapeRequest.shards", |file| field(file, "ReshapeRequest.shards").oneof_index = None),
        ("ReshapeRequest.shards", |file| {
            message(file, "ReshapeRequest").oneof_decl.push(Default::default());
            field(file, "ReshapeRequest.shards").oneof_index = Some(1);
        }),
        ("VerifyRequest message", |file| {
            file.message_type.retain(|one| one.name() != "VerifyRequest")
        }),
        ("VerifyRequest message", |file| {
            message(file, "VerifyRequest").name = Some("Check".into())
        }),
        ("CheckOutcome enum", |file| file.enum_type.clear()),
        ("CheckOutcome.CHECK_OUTCOME_SOUND", |file| _ = file.enum_type[0].value.remove(1)),
        ("CheckOutcome.CHECK_OUTCOME_SOUND", |file| {
            file.enum_type[0].value[1].name = Some("OK".into())
        }),
        ("CheckOutcome.CHECK_OUTCOME_SOUND", |file| file.enum_type[0].value[1].number = Some(99)),
        ("Cluster service", |file| file.service.clear()),
        ("Cluster.Reshape", |file| _ = file.service[0].method.remove(0)),
        ("Cluster.Reshape", |file| file.service[0].method[0].name = Some("Alter".into())),
        ("Cluster.Reshape", |file| file.service[0].method[0].input_type = Some(".A".into())),
        ("Cluster.Reshape", |file| file.service[0].method[0].output_type = Some(".A".into())),
        ("Cluster.Reshape", |file| file.service[0].method[0].client_streaming = Some(true)),
        ("Cluster.Verify", |file| file.service[0].method[1].server_streaming = Some(false)),
        ("Cluster service", |file| file.package = Some("tercet.v2".into())),
        ("Cluster service", |file| file.name = Some("tercet/v1/other.proto".into())),
    ];
    for (n, (name, change)) in breaks.iter().enumerate() {
        let (broken, _) = judge(*change);
        assert!(broken.contains(&format!("tercet.v1.{name} ")), "break {n}, of {name}:\n{broken}");
    }
}

#[test]
fn additions_break_nothing_and_are_noticed() {
    let additions: &[Change] = &[
        |file| message(file, "VerifyRequest").field.push(Default::default()),
        |file| message(file, "VerifyRequest").nested_type.push(Default::default()),
        |file| file.message_type.insert(0, Default::default()),
        |file| file.enum_type[0].value.push(Default::default()),
        |file| file.service[0].method.insert(0, Default::default()),
    ];
    for (n, change) in additions.iter().enumerate() {
        let (broken, added) = judge(*change);
        assert_eq!((broken.as_str(), added.lines().count()), ("", 1), "addition {n}:\n{added}");
    }
}
