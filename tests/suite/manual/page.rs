//! A Markdown page, split into its prose and its fenced blocks.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::repository;

pub struct Page {
    pub path: PathBuf,
    pub prose: String,
    pub blocks: Vec<Block>,
}

pub struct Block {
    pub language: String,
    pub text: String,
}

impl Page {
    pub fn read(path: impl AsRef<Path>) -> Self {
        let path = repository().join(path);
        let text = fs::read_to_string(&path).unwrap();
        let parts = Vec::from_iter(text.split("\n```"));
        assert!(parts.len() % 2 == 1, "{} leaves a block open", path.display());
        let block = |part: &&str| {
            let (language, text) = part.split_once('\n').unwrap_or((part, ""));
            Block { language: language.into(), text: text.into() }
        };
        let blocks = parts.iter().skip(1).step_by(2).map(block).collect();
        Self { path, prose: parts.into_iter().step_by(2).collect(), blocks }
    }

    pub fn blocks_in<'a>(&'a self, language: &'a str) -> impl Iterator<Item = &'a str> {
        self.blocks.iter().filter(move |block| block.language == language).map(|block| &*block.text)
    }
}
