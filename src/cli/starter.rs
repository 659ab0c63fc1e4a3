//! `flowstead new`: writes the starter application.

use std::fs;
use std::path::Path;

use super::input::file_error;
use super::output::print_line;
use crate::model::error::{Error, Result};

const FILES: [(&str, &str); 4] = [
    ("app.js", include_str!("../../examples/starter/app.js")),
    ("app.test.js", include_str!("../../examples/starter/app.test.js")),
    ("flowstead.d.ts", include_str!("../../flowstead.d.ts")),
    ("jsconfig.json", JSCONFIG),
];

const JSCONFIG: &str = r#"{
  "compilerOptions": {
    "checkJs": true,
    "strict": true,
    "target": "esnext",
    "module": "preserve",
    "lib": ["esnext"],
    "types": []
  }
}
"#;

/// `my shop` becomes `MyShop`.
fn app_name(folder: &str) -> String {
    let words = folder.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name: String = words.map(|word| word[..1].to_ascii_uppercase() + &word[1..]).collect();
    if name.is_empty() { "App".to_owned() } else { format!("{name:.128}") }
}

/// Quotes `text` if a shell would not take it as one plain word.
fn shell_word(text: &str) -> String {
    let is_plain = text.chars().all(|letter| letter.is_alphanumeric() || "-_./".contains(letter));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub fn create(folder: &Path) -> Result<()> {
    if let Some((taken, _)) = FILES.iter().find(|(file, _)| folder.join(file).symlink_metadata().is_ok()) {
        return Err(Error::conflict(format!("{} exists already; choose another folder", folder.join(taken).display())));
    }
    let full =
        fs::create_dir_all(folder).and_then(|()| folder.canonicalize()).map_err(|error| file_error(folder, &error))?;
    let name = app_name(&full.file_name().unwrap_or_default().to_string_lossy());
    for (file, text) in FILES {
        let text = text.replace("../../flowstead", "./flowstead").replace("Starter", &name);
        if let Err(error) = fs::write(folder.join(file), text) {
            FILES.iter().for_each(|(file, _)| drop(fs::remove_file(folder.join(file))));
            return Err(file_error(&folder.join(file), &error));
        }
    }
    let folder = shell_word(&folder.to_string_lossy());
    print_line(format_args!("Made the application {name} in {folder}. Next:\n"));
    print_line(format_args!("  flowstead test {folder}    # runs its tests"));
    print_line(format_args!("  flowstead dev {folder}     # runs it, and deploys each change that you save"));
    Ok(())
}
