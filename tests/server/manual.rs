//! The manual names only what exists.

use std::path::{Path, PathBuf};

use crate::disk::files_in;

fn files(folders: &[&str], extension: &str) -> Vec<(PathBuf, String)> {
    let all = folders.iter().flat_map(|folder| files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)));
    let wanted = all.filter(|path| path.extension().is_some_and(|own| own == extension));
    wanted.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

fn pages() -> Vec<(PathBuf, String)> {
    files(&["docs", "README.md", "CONTRIBUTING.md"], "md")
}

#[test]
fn each_source_file_that_a_page_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let is_path = |code: &&str| {
        let is_in_src =
            code.split_once('/').is_some_and(|(top, _)| !top.is_empty() && root.join("src").join(top).is_dir());
        code.chars().all(|c| c.is_ascii_lowercase() || "_/.".contains(c)) && (is_in_src || code.ends_with(".rs"))
    };
    let mut count = 0;
    for (page, text) in pages() {
        for path in text.lines().flat_map(|line| line.split('`').skip(1).step_by(2)).filter(is_path) {
            assert!(root.join("src").join(path).exists() || root.join(path).exists(), "{path} in {}", page.display());
            count += 1;
        }
    }
    assert!(count > 100);
}

#[test]
fn each_test_beside_a_guarantee_exists() {
    let (sources, page) = (files(&["src", "tests/server"], "rs"), include_str!("../../docs/reference/guarantees.md"));
    let cells = page.lines().filter_map(|line| line.split(" | ").nth(1));
    let names: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(names.len() > 30);
    for name in names {
        assert!(sources.iter().any(|(_, source)| source.contains(&format!("fn {name}("))), "{name}");
    }
}

#[test]
fn each_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    for (page, text) in pages() {
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split_once(')'))
            .map(|(link, _)| link)
            .filter(|link| !link.contains("://"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{link} in {}", page.display());
        }
    }
}
