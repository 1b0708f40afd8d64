//! `completions`.

use anyhow::Result;
use clap::Args;
use clap_complete::Shell;

use crate::console;
use crate::server::settings;

#[derive(Args)]
pub struct Completions {
    /// The shell that will read them
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        // Not straight to standard output, where the generator would panic at a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut settings::command(), "tercet", &mut script);
        console::print(&String::from_utf8(script)?)
    }
}
