//! What `.proto` files promise their clients, as lines of text. A change is breaking if a line is lost.

use std::collections::BTreeSet;

use prost_types::field_descriptor_proto::Label;
use prost_types::{
    DescriptorProto, EnumDescriptorProto, FileDescriptorSet, ServiceDescriptorProto,
};

pub type Promises = BTreeSet<String>;

pub fn promises(files: &FileDescriptorSet) -> Promises {
    let mut all = Promises::new();
    for file in files.file.iter().filter(|file| !file.package().starts_with("google.")) {
        // Generated code is named after the file, so a move to another breaks it.
        let (scope, place) = (file.package(), format!(" in {}", file.name()));
        file.message_type.iter().for_each(|one| message(one, scope, &place, &mut all));
        file.enum_type.iter().for_each(|one| enumeration(one, scope, &place, &mut all));
        file.service.iter().for_each(|one| service(one, scope, &place, &mut all));
    }
    all
}

fn type_name(name: &str) -> &str {
    name.trim_start_matches('.')
}

fn message(message: &DescriptorProto, scope: &str, place: &str, all: &mut Promises) {
    let name = format!("{scope}.{}", message.name());
    let is_map = message.options.as_ref().is_some_and(|options| options.map_entry());
    all.insert(format!("{name} {}{place}", if is_map { "map entry" } else { "message" }));
    for field in &message.field {
        let kind = match field.type_name() {
            "" => field.r#type().as_str_name().trim_start_matches("TYPE_").to_lowercase(),
            named => type_name(named).into(),
        };
        let kind = match field.oneof_index {
            _ if field.proto3_optional() => format!("optional {kind}"),
            _ if field.label() == Label::Repeated => format!("repeated {kind}"),
            Some(oneof) => format!("{kind} in oneof {}", message.oneof_decl[oneof as usize].name()),
            None => kind,
        };
        all.insert(format!("{name}.{} = {} {kind}", field.name(), field.number()));
    }
    message.nested_type.iter().for_each(|one| self::message(one, &name, "", all));
    message.enum_type.iter().for_each(|one| enumeration(one, &name, "", all));
}

fn enumeration(enumeration: &EnumDescriptorProto, scope: &str, place: &str, all: &mut Promises) {
    let name = format!("{scope}.{}", enumeration.name());
    all.insert(format!("{name} enum{place}"));
    for value in &enumeration.value {
        all.insert(format!("{name}.{} = {}", value.name(), value.number()));
    }
}

fn service(service: &ServiceDescriptorProto, scope: &str, place: &str, all: &mut Promises) {
    let name = format!("{scope}.{}", service.name());
    all.insert(format!("{name} service{place}"));
    let side =
        |streams, name| format!("{}{}", if streams { "stream " } else { "" }, type_name(name));
    for method in &service.method {
        let request = side(method.client_streaming(), method.input_type());
        let response = side(method.server_streaming(), method.output_type());
        all.insert(format!("{name}.{} ({request}) returns ({response})", method.name()));
    }
}
