//! Relative links, and the anchors that GitHub gives to headings.

use std::path::PathBuf;

use super::page::Page;
use crate::harness::*;

fn pages() -> Vec<Page> {
    let mut paths = files_in(&repository().join("docs"));
    paths.extend(files_in(&repository().join("ops")));
    paths.push(repository().join("README.md"));
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
    paths.into_iter().map(Page::read).collect()
}

fn relative_links(page: &Page) -> impl Iterator<Item = &str> {
    let targets = page.prose.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
    targets.filter(|target| !target.contains("://"))
}

fn anchors(page: &Page) -> impl Iterator<Item = String> {
    let headings = page.prose.lines().filter(|line| line.starts_with('#'));
    headings.map(|line| {
        let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.chars().filter(|&c| c.is_alphanumeric() || c == '-' || c == '_').collect()
    })
}

/// The file that a link leads to, unless that or its heading is missing.
fn follow(page: &Page, link: &str) -> Option<PathBuf> {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let path = if file.is_empty() { page.path.clone() } else { page.path.parent()?.join(file) };
    let path = path.canonicalize().ok()?;
    (anchor.is_empty() || anchors(&Page::read(&path)).any(|one| one == anchor)).then_some(path)
}

#[test]
fn every_relative_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in &pages() {
        let links = relative_links(page).filter(|link| follow(page, link).is_none());
        broken.extend(links.map(|link| format!("{}: {link}", page.path.display())));
    }
    assert!(broken.is_empty(), "{broken:#?}");

    let readme = Page::read("README.md");
    assert!(follow(&readme, "docs/cli.md#client-options").is_some());
    assert_eq!(follow(&readme, "docs/cli.md#nothing").or(follow(&readme, "docs/nothing.md")), None);
}

#[test]
fn every_page_can_be_reached_from_the_readme() {
    let mut unreached = pages();
    let mut reached = vec![repository().join("README.md").canonicalize().unwrap()];
    while let Some(path) = reached.pop() {
        for page in unreached.extract_if(.., |page| page.path.canonicalize().unwrap() == path) {
            reached.extend(relative_links(&page).filter_map(|link| follow(&page, link)));
        }
    }
    let unreached = Vec::from_iter(unreached.iter().map(|page| &page.path));
    assert!(unreached.is_empty(), "{unreached:#?}");
}
