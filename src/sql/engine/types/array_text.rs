//! PostgreSQL's text for an array, such as `{1,NULL,"a b"}`.

/// The text of each item, or `None` for NULL. An item that is an array keeps its braces.
pub fn items(text: &str) -> Option<Vec<Option<String>>> {
    let inner = text.trim().strip_prefix('{')?.strip_suffix('}')?;
    if inner.trim().is_empty() {
        return Some(Vec::new());
    }
    let (mut items, mut start, mut depth, mut is_quoted, mut is_escaped) = (Vec::new(), 0, 0usize, false, false);
    for (index, byte) in inner.bytes().enumerate() {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            b'{' => depth += 1,
            b'}' => depth = depth.checked_sub(1)?,
            b',' if depth == 0 => items.push(item(&inner[std::mem::replace(&mut start, index + 1)..index])?),
            _ => {}
        }
    }
    items.push(item(&inner[start..])?);
    (depth == 0 && !is_quoted && !is_escaped).then_some(items)
}

fn item(text: &str) -> Option<Option<String>> {
    match text.trim() {
        "" => None,
        text if text.eq_ignore_ascii_case("NULL") => Some(None),
        text if text.starts_with('{') => Some(Some(text.to_owned())),
        text => {
            let (mut plain, mut characters) = (String::new(), text.chars());
            while let Some(character) = characters.next() {
                match character {
                    '\\' => plain.push(characters.next()?),
                    '"' => {}
                    _ => plain.push(character),
                }
            }
            Some(Some(plain))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_are_divided_at_commas_outside_of_quotes_and_braces() {
        let found = items(r#" { 1, null,"NULL", "a,\"}" ,{2,"}"}, ""}"#).unwrap();
        let expected = [Some("1"), None, Some("NULL"), Some("a,\"}"), Some(r#"{2,"}"}"#), Some("")];
        assert_eq!(found.iter().map(Option::as_deref).collect::<Vec<_>>(), expected);
        assert_eq!(items("{}"), Some(Vec::new()));
        assert!(["1,2", "{1,}", "{\"a}", "{{1}", "{1}}"].iter().all(|text| items(text).is_none()));
    }
}
