//! Hides the passwords and other secrets in settings from a user who may not see them.

use super::classes::CLASSES;
use super::definition::ValueKind;
use super::stored_settings::{MASK, StoredSettings};

/// A URL can have a password before its host, and secrets in its query.
fn masked_url(url: &str) -> String {
    let (scheme, rest) =
        url.split_once("://").map_or((String::new(), url), |(scheme, rest)| (format!("{scheme}://"), rest));
    let (user, rest) = match rest.rsplit_once('@') {
        // The @ may as well be in a password in the query.
        Some((before, _)) if before.contains(['?', '=']) => return format!("{scheme}{MASK}"),
        Some((_, host)) => (format!("{MASK}@"), host),
        None => (String::new(), rest),
    };
    let (location, query) = rest.find(['?', ';']).map_or((rest, String::new()), |at| (&rest[..at], format!("?{MASK}")));
    format!("{scheme}{user}{location}{query}")
}

/// The settings of a connector, or the fields of a connection, for someone who may see no secrets.
pub fn masked(mut settings: StoredSettings) -> StoredSettings {
    for (key, value) in &mut settings {
        let key = key.to_lowercase();
        let mut definitions = CLASSES.iter().flat_map(|class| class.definitions());
        if key.contains("password") || definitions.any(|known| known.key == key && known.kind == ValueKind::Password) {
            *value = MASK.into();
        } else if let Some(url) = value.as_str().filter(|_| key.ends_with("url") || key == "uri") {
            // The path of a webhook is often its secret.
            let end =
                url.match_indices('/').nth(2).filter(|_| url.to_lowercase().starts_with("http")).map(|(end, _)| end);
            *value = end.map_or_else(|| masked_url(url), |end| format!("{}/{MASK}", masked_url(&url[..end]))).into();
        }
    }
    settings
}

#[cfg(test)]
mod tests {
    use super::masked_url;

    #[test]
    fn a_url_shows_no_secret_wherever_it_has_one() {
        for (url, shown) in [
            ("hdfs://namenode:9000/a", "hdfs://namenode:9000/a"),
            ("jdbc:postgresql://u:pa;s@s@h/db", "jdbc:postgresql://********@h/db"),
            ("jdbc:mysql://h/db?password=x", "jdbc:mysql://h/db?********"),
            ("jdbc:mysql://h/db;password=x@y", "jdbc:mysql://********"),
        ] {
            assert_eq!(masked_url(url), shown);
        }
    }
}
