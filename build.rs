//! Lists the console's files, for the binary to embed.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn list(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let is_for_developers =
            name.starts_with('.') || [".d.ts", ".md", "tsconfig.json"].iter().any(|end| name.ends_with(end));
        if path.is_dir() {
            list(&path, files)?;
        } else if !is_for_developers {
            files.push(path);
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=console");
    let (mut files, mut table) = (Vec::new(), String::new());
    list(Path::new("console"), &mut files)?;
    files.sort();
    for file in files {
        let name = file.strip_prefix("console")?;
        writeln!(table, r#"({name:?}, include_bytes!(concat!(env!("CARGO_MANIFEST_DIR"), "/", {file:?}))),"#)?;
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("console.rs"), format!("&[{table}]"))?)
}
