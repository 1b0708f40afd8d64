//! `export`: every triple of one state, to standard output or a file.
//!
//! `rdf` writes the text formats and `arrays` HDF5. `draft` keeps a file from having its
//! name until it is whole.

mod arrays;
mod draft;
mod rdf;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use tercet_client::{Client, Triples};

use self::arrays::Arrays;
use self::draft::Draft;
use self::rdf::Writer;
use crate::console::print;
use crate::input::compression;
use crate::options::ReadFlags;
use crate::signals::StopSignals;

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    read: ReadFlags,
    /// [default: by the extension of --output, or else nt]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The file to write, which appears only once it is whole [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    /// N-Triples
    #[value(aliases = ["ntriples", "n-triples"])]
    Nt,
    /// Turtle
    #[value(alias = "turtle")]
    Ttl,
    /// RDF/XML
    #[value(aliases = ["rdf", "xml", "owl", "rdf-xml"])]
    Rdfxml,
    /// JSON-LD
    #[value(aliases = ["json", "json-ld"])]
    Jsonld,
    /// N-Quads, all in the default graph
    #[value(aliases = ["nquads", "n-quads"])]
    Nq,
    /// TriG, all in the default graph
    Trig,
    /// A table of terms and an N x 3 array of their ids. It needs --output
    #[value(aliases = ["h5", "hdf"])]
    Hdf5,
}

impl Export {
    pub async fn run(self, client: &Client) -> Result<()> {
        let output = self.output.filter(|path| path != Path::new("-"));
        let format = choose_format(self.format, output.as_deref())?;
        let open = async || -> Result<Triples> {
            let triples = client.export().at(self.read.snapshot()).stream().await?;
            self.read.show(triples.tx());
            Ok(triples)
        };
        let Some(path) = output else {
            let writer = Writer::new(format).context("HDF5 needs a file: give --output")?;
            return write_text(open().await?, writer, print).await;
        };

        let mut signals = StopSignals::catch()?;
        let write = async {
            let draft = Draft::create(&path)?;
            let mut triples = open().await?;
            if let Some(writer) = Writer::new(format) {
                let write = |text: &str| Ok(draft.file().write_all(text.as_bytes())?);
                write_text(triples, writer, write).await?;
            } else {
                let mut arrays = Arrays::create(draft.path(), triples.tx())?;
                while let Some(batch) = triples.next().await? {
                    arrays.append(&batch)?;
                }
                arrays.close()?;
            }
            draft.publish()
        };
        tokio::select! {
            result = write => result.with_context(|| format!("{} was not written", path.display())),
            // Dropping the draft removes it.
            () = signals.next() => bail!("interrupted: {} was not written", path.display()),
        }
    }
}

fn choose_format(given: Option<Format>, output: Option<&Path>) -> Result<Format> {
    let extension =
        output.and_then(Path::extension).map(|text| text.to_string_lossy().to_lowercase());
    let Some(extension) = extension else { return Ok(given.unwrap_or(Format::Nt)) };
    ensure!(
        !compression::EXTENSIONS.contains(&extension.as_str()),
        "export does not compress: pipe it, as in `tercet export | gzip > dump.nt.gz`"
    );
    (given.or_else(|| Format::from_str(&extension, true).ok()))
        .with_context(|| format!("no format has the extension .{extension}: give --format"))
}

async fn write_text(
    mut triples: Triples,
    mut writer: Writer,
    mut write: impl FnMut(&str) -> Result<()>,
) -> Result<()> {
    write(writer.start())?;
    while let Some(batch) = triples.next().await? {
        write(&writer.batch(&batch)?)?;
    }
    write(&writer.end()?)
}
