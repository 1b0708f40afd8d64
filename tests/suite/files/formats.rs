//! Every format gives the same graph, however it is named, saved or packed.

use super::*;

const TURTLE: &str = r#"@prefix e: <http://e/> .
e:a e:says """café
au lait"""@fr ; e:knows [ e:age 01 ] .
"#;
const N_TRIPLES: &str = r#"<http://e/a> <http://e/says> "café\nau lait"@fr .
<http://e/a> <http://e/knows> _:x .
_:x <http://e/age> "01"^^<http://www.w3.org/2001/XMLSchema#integer> .
"#;
const XML: &str = r#"<?xml version="1.0"?>
<!DOCTYPE rdf:RDF [
  <!ENTITY e 'http://e/'>
  <!ENTITY xsd "http://www.w3.org/2001/XMLSchema#">
]>
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:e="&e;" xml:lang="fr">
  <rdf:Description rdf:about="&e;a">
    <e:says>café<!-- a comment -->
<![CDATA[au]]> lait</e:says>
    <e:knows rdf:parseType="Resource"><e:age rdf:datatype="&xsd;integer">01</e:age></e:knows>
  </rdf:Description>
</rdf:RDF>
"#;
const JSON_LD: &str = r#"{
  "@id": "e:a",
  "e:says": {"@value": "café\nau lait", "@language": "fr"},
  "e:knows": {"e:age": {"@value": "01", "@type": "http://www.w3.org/2001/XMLSchema#integer"}},
  "undefined": {"e:age": 2},
  "@context": {"e": "http://e/"}
}
"#;
const CSV: &str = r#"Subject,Predicate,Object
http://e/a,http://e/says,"""café\nau lait""@fr"
http://e/a,http://e/knows,_:x
_:x,http://e/age,01
"#;
const TSV: &str = "<http://e/a>\t<http://e/says>\t\"café\\nau lait\"@fr\n\
    <http://e/a>\t<http://e/knows>\t_:x\n_:x\t<http://e/age>\t01\n";

fn utf_16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn latin_1(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap()).collect()
}

#[tokio::test]
async fn every_format_loads_the_same_however_it_was_saved() {
    let store = Store::new().await;
    let quads = N_TRIPLES.replacen("_:x .", "_:x <http://e/g> .", 1);
    let trig = TURTLE.replacen("e:a", "e:g { e:a", 1) + "}\n";
    for (extension, text, flags) in [
        ("nt", N_TRIPLES, ""),
        ("ttl", TURTLE, ""),
        ("rdf", XML, ""),
        ("jsonld", JSON_LD, ""),
        ("nq", &quads, " --merge-graphs"),
        ("trig", &trig, " --merge-graphs"),
        ("csv", CSV, ""),
        ("tsv", TSV, ""),
    ] {
        let windows = format!("\u{FEFF}{}", text.trim_end().replace('\n', "\r\n"));
        let name = format!("A.{}", extension.to_uppercase());
        store.write(&name, &windows);
        store.loads(&format!("load{flags} {name}"), TURTLE).await;
        store.write("unnamed", utf_16(&windows, u16::to_le_bytes));
        store.loads(&format!("load{flags} - < unnamed"), TURTLE).await;

        store.write(&name, latin_1(text));
        let line = text.lines().position(|line| line.contains('é')).unwrap() + 1;
        let output = store.run(&format!("load{flags} {name}")).await;
        output.failed_saying(&[&format!("{name}:{line}:"), "0xE9", "--encoding windows-1252"]);
        store.loads(&format!("load{flags} {name} --encoding latin-1"), TURTLE).await;

        if !flags.is_empty() {
            store.write(&name, text);
            let output = store.run(&format!("load --lenient {name}")).await;
            output.failed_saying(&[&format!("{name}:"), "<http://e/g>", "--merge-graphs"]);
        }
    }

    store.write("declared.xml", latin_1(&XML.replace("?>", " encoding='ISO-8859-1'?>")));
    store.write("wide.xml", utf_16(&XML.replace("?>", " encoding='UTF-16'?>"), u16::to_be_bytes));
    store.write("turtle.owl", TURTLE);
    store.write("turtle.csv", TURTLE);
    for name in ["declared.xml", "wide.xml", "turtle.owl", "turtle.csv --format turtle"] {
        store.loads(&format!("load {name}"), TURTLE).await;
    }
}

#[tokio::test]
async fn archives_and_folders_load_whole_and_each_file_has_its_own_blank_nodes() {
    let store = Store::new().await;
    store.write("a.ttl", TURTLE);
    store.compress("a.ttl").await;
    for extension in ["gz", "bz2", "xz", "zst"] {
        store.loads(&format!("load a.ttl.{extension}"), TURTLE).await;
        let whole = store.read(&format!("a.ttl.{extension}"));
        store.write("cut", &whole[..whole.len() - 3]);
        store.run("load - < cut").await.failed_saying(&["truncated", "Nothing was committed"]);
    }
    store.write("empty.nt.gz", "");
    store.run("load a.ttl empty.nt.gz").await.failed_saying(&["truncated", "Nothing was"]);

    store.write("data/a.nt", "_:x <a:p> \"1\" .\n_:x <a:p> \"2\" .");
    store.write("data/deep/b.TTL", "_:x <a:p> '3' .");
    store.write("data/deep/c.GZ", store.read("a.ttl.gz"));
    store.write("data/README.md", "# Words");
    store.write("data/._a.nt", "\0\0");
    std::os::unix::fs::symlink("..", store.0.sandbox.path("data/deep/up")).unwrap();
    let expected = format!("{TURTLE} [] <a:p> '1', '2' . [] <a:p> '3' .");
    assert!(store.loads("load data data/a.nt", &expected).await.contains("README.md"));
}

#[tokio::test]
async fn iris_resolve_and_literals_stay_as_written() {
    let store = Store::new().await;
    let folder = format!("file://{}/", store.0.sandbox.path("").canonicalize().unwrap().display());
    for (name, text) in [
        ("r.ttl", "<s> <http://e/p> <#o> .".into()),
        ("r.csv", "<s>,http://e/p,<#o>".into()),
        ("r.json", r##"{"@id": "s", "http://e/p": {"@id": "#o"}}"##.into()),
        (
            "r.rdf",
            rdf_xml("<rdf:Description rdf:about='s'><e:p rdf:resource='#o'/></rdf:Description>"),
        ),
    ] {
        store.write(name, text);
        let expected = format!("<{folder}s> <http://e/p> <{folder}{name}#o> .");
        store.loads(&format!("load {name}"), &expected).await;
        let expected = "<x://h/s> <http://e/p> <x://h/f#o> .";
        store.loads(&format!("load {name} --base x://h/f"), expected).await;
        store.run(&format!("load - < {name}")).await.failed_saying(&["<stdin>:", "--base"]);
    }

    let ones = "<a:s> <a:p> 01, 1, '1'^^<http://www.w3.org/2001/XMLSchema#unsignedLong> .";
    store.write("ones.ttl", ones);
    store.ok("load ones.ttl").await;
    let query = "SELECT ?o { ?s ?p ?o FILTER(?o = 1) }";
    let answer = store.0.cli(&["sparql", "--format", "csv", query]).await.succeeded();
    let mut rows = Vec::from_iter(answer.lines());
    rows.sort();
    assert_eq!(rows, ["01", "1", "1", "o"]);
    store.held(ones, "three ways to write one").await;
}

#[tokio::test]
async fn tables_load_as_spreadsheets_save_them() {
    let store = Store::new().await;
    let expected = r"PREFIX : <urn:tercet:name:>
        :al :note 'Note: a, b;\nc' ; :name <urn:tercet:name:Al%2C%20Jr> ; :age 7 .";
    let rows = "al,note,\"Note: a, b;\nc\"\nal,name,\"Al, Jr\"\nal,age,7\n";
    let others = "People\n\n;Object;S;P;seen\n0;\"Note: a, b;\nc\";al;note;x\n;;;;\n\
        1; Al, Jr ;al;name;\n2;7;al;age;y";
    for (text, flags) in [
        (rows.into(), ""),
        (format!("sep=,\ns,p,o\n{rows}\u{FEFF}s,p,o\n"), ""),
        (format!("who,what,which\n{rows}"), " --header"),
        (others.into(), ""),
    ] {
        store.write("t.csv", text);
        let messages = store.loads(&format!("load t.csv{flags}"), expected).await;
        assert_eq!(
            messages.contains("\"seen\" is left out"),
            store.read("t.csv") == others.as_bytes()
        );
    }

    store.ok("load t.csv").await;
    let tsv = store.run("query -s al --format tsv").await.succeeded();
    store.take().await;
    store.write("t.tsv", tsv);
    store.loads("load t.tsv", expected).await;

    for (text, phrases) in [
        ("who,what,which\na:s,a:p,a:o", ["t.csv:1:", "--no-header"]),
        ("a,p,o1\nb,p,Smith, Al", ["t.csv:2:", "4 cells"]),
        ("a,p,o1\n\nb,p,", ["t.csv:3:", "no object"]),
        ("a,p,o1\n7,p,b", ["t.csv:2:", "cannot be a subject"]),
        ("a,p,o1\nb,p,\"open\nc,p,d", ["t.csv:2:", "never closed"]),
    ] {
        store.write("t.csv", text);
        store.run("load t.csv").await.failed_saying(&phrases);
    }
    assert_eq!(store.take().await, "");
}
