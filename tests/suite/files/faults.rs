//! A fault is an error with its line, or with `--lenient` a reject that is counted and saved.

use super::*;

#[tokio::test]
async fn one_invalid_iri_is_an_error_with_its_line_or_the_only_reject() {
    let store = Store::new().await;
    let objects = ["http://e/1", "http://e/bad iri", "http://e/3"];
    let lines = |line: fn(&str) -> String, separator| objects.map(line).join(separator);
    let n_triples = format!("#\n{}", lines(|o| format!("<a:s> <http://e/p> <{o}> ."), "\n"));
    let properties = lines(|o| format!("<e:p rdf:resource='{o}'/>"), "\n");
    let nodes = lines(|o| format!("{{\"@id\": \"{o}\"}}"), ",\n");
    for (name, text) in [
        ("a.nt", n_triples.clone()),
        ("a.nq", n_triples),
        ("a.ttl", format!("<a:s> <http://e/p>\n{} .", lines(|o| format!("<{o}>"), ",\n"))),
        (
            "a.rdf",
            rdf_xml(&format!("<rdf:Description rdf:about='a:s'>{properties}</rdf:Description>")),
        ),
        ("a.jsonld", format!("{{\"@id\": \"a:s\", \"http://e/p\": [\n{nodes}\n]}}")),
        ("a.csv", format!("s,p,o\n{}", lines(|o| format!("a:s,http://e/p,{o}"), "\n"))),
    ] {
        store.write(name, text);
        let place = format!("{name}:3:");
        store.run(&format!("load {name}")).await.failed_saying(&[&place, "--lenient"]);
        assert_eq!(store.take().await, "");

        let rest = "<a:s> <http://e/p> <http://e/1>, <http://e/3> .";
        let messages = store.loads(&format!("load {name} --lenient"), rest).await;
        let (_, saved) = messages.split_once("rejected 1 statement, saved in ").unwrap();
        let saved = String::from_utf8(store.read(saved.split_once(". ").unwrap().0)).unwrap();
        let [comment, text] = Vec::from_iter(saved.lines())[..] else { panic!("{saved}") };
        assert!(comment.starts_with(&format!("# {place}")) && text.contains(objects[1]), "{saved}");
    }
}

#[tokio::test]
async fn a_lenient_load_saves_broken_statements_whole_and_keeps_their_neighbours() {
    let store = Store::new().await;
    let broken: [&[u8]; 4] = [
        b"e:s e:p 10 ;\n  nope:p 11 ;\n  e:p 12 .\n",
        b"e:s e:p \"caf\xE9\" . # Latin-1\n",
        b"e:s e:p \"open .\n",
        b"e:s e:p",
    ];
    let mut text = b"PREFIX e: <http://e/>\n".to_vec();
    for (number, statement) in broken.iter().enumerate() {
        text.extend([format!("e:s e:p {number} .\n").as_bytes(), statement].concat());
    }
    store.write("a.ttl", text);
    let expected = "<http://e/s> <http://e/p> 0, 1, 2, 3 .";
    let messages = store.loads("load a.ttl --lenient --rejects saved", expected).await;
    assert!(messages.contains("rejected 4 statements"), "{messages}");
    let saved = store.read("saved");
    let (comments, text): (Vec<_>, Vec<_>) =
        saved.split_inclusive(|&byte| byte == b'\n').partition(|line| line.starts_with(b"#"));
    assert_eq!(text.concat().trim_ascii_end(), broken.concat());
    for (comment, line) in comments.iter().zip([4, 7, 9, 11]) {
        assert!(comment.starts_with(format!("# a.ttl:{line}:").as_bytes()), "{line}");
    }

    store.run("load saved --lenient --rejects saved").await.failed_saying(&["a file to load"]);
    store.run("load a.ttl --format nt --lenient").await.failed_saying(&["everything was rejected"]);
}

#[tokio::test]
async fn a_brace_in_a_broken_statement_ends_a_lenient_load_only_if_it_opens_a_graph() {
    let store = Store::new().await;
    let around = |broken| format!("<a:s> <a:p> 1 .\n{broken}\n<a:s> <a:p> 2 .\n");
    for (name, broken) in [
        ("a.ttl", "<a:s> <a:p> {oops ."),
        ("a.trig", "<a:s> nope:p '{' ."),
        ("a.trig", "<a:s> nope:p 3 . # {"),
    ] {
        store.write(name, around(broken));
        let messages = store.loads(&format!("load {name} --lenient"), "<a:s> <a:p> 1, 2 .").await;
        assert!(messages.contains("rejected 1 statement"), "{broken}: {messages}");
    }

    // Going on would merge the graph's triples unasked.
    store.write("a.trig", around("nope:g { <a:s> <a:p> 3 ."));
    store.run("load a.trig --lenient").await.failed_saying(&["a.trig:2:", "Nothing was"]);
}

#[tokio::test]
async fn what_cannot_be_loaded_is_refused_with_the_cause() {
    let store = Store::new().await;
    let decoy = Decoy::listen();
    let url = decoy.url();
    let property = |text: &str| {
        rdf_xml(&format!("<rdf:Description rdf:about='a:s'><e:p>{text}</e:p></rdf:Description>"))
    };
    let doubling = (1..40).map(|n| format!("<!ENTITY e{n} '&e{0};&e{0};'>", n - 1));
    let doubling = format!("<!DOCTYPE r [<!ENTITY e0 'ha'>{}]>", String::from_iter(doubling));
    let external = format!("<!DOCTYPE r [<!ENTITY far SYSTEM '{url}'>]>");
    let huge = "a".repeat(17 << 20);
    for (name, text, cause) in [
        ("a.jsonld", format!("{{\"@context\": \"{url}\", \"@id\": \"a:s\"}}"), "not fetched"),
        ("a.jsonld", format!("{{\"@context\": {{\"@import\": \"{url}\"}}}}"), "not fetched"),
        ("a.jsonld", "{\"a:p\": ".repeat(300), "nests"),
        ("a.jsonld", "[{\"@id\": \"a:s\", \"a:p\": 1}".into(), "a.jsonld:1:"),
        ("a.rdf", property("x").replace("</rdf:RDF>", ""), "truncated"),
        ("a.rdf", doubling + &property("&e39;"), "1 MiB"),
        ("a.rdf", external + &property("&far;"), "far"),
        ("a.nt", "<!DOCTYPE html>\n<p>Not found".into(), "web page"),
        ("a.nt", "PK\x03\x04".into(), "zip"),
        ("a.nt", "<a:s> <a:p> <a:o> <a:g> .".into(), "--format nq"),
        ("a.nt", "@prefix a: <a:> .".into(), "--format ttl"),
        ("a.nt", format!("<a:s> <a:p> \"{huge}\" ."), "16 MiB"),
        ("a.ttl", format!("<a:s> <a:p> '''{huge}''' ."), "16 MiB"),
    ] {
        store.write(name, text);
        store.run(&format!("load {name}")).await.failed_saying(&[name, cause, "Nothing was"]);
    }
    decoy.assert_never_called();
    assert_eq!(store.take().await, "");
}
