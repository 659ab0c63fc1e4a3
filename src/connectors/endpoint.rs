//! The address and credentials of a webhook or an OpenLineage server. The URL is read by the WHATWG URL standard, as
//! browsers and most clients read it.

use base64::Engine;
use percent_encoding::percent_decode_str;
use url::Url;

use super::stored_settings::MASK;
use crate::model::error::{Error, Result};

/// A checked address. The type has no `Debug`, since it holds secrets.
pub struct Endpoint {
    /// The URL to send to: with an ASCII host and an escaped path, and without a user, a password or a fragment.
    pub url: Url,
    /// The value of the `Authorization` header.
    pub authorization: Option<String>,
    secrets: Vec<String>,
}

fn sendable(mut url: Url) -> Url {
    url.set_fragment(None);
    // Only a URL without a host refuses these.
    let _ = (url.set_username(""), url.set_password(None));
    url
}

impl Endpoint {
    /// `authorization` wins over a user and a password in the URL. No error quotes the URL.
    pub fn parse(text: &str, authorization: Option<&str>) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| Error::invalid(format!("it is not a valid URL: {cause}"));
        // The standard would repair a third slash or a backslash, but masking would then not find the path.
        let after_scheme = text.split_once("://").unwrap_or_default().1;
        if after_scheme.starts_with('/') || after_scheme.split('/').next().is_some_and(|host| host.contains('\\')) {
            return Err(invalid(&"a host must follow the two slashes, and end at a slash"));
        }
        let given = Url::parse(text).map_err(|error| invalid(&error))?;
        let url = sendable(given.clone());
        url.as_str().parse::<ureq::http::Uri>().map_err(|error| invalid(&error))?;

        let password = given.password().unwrap_or_default();
        let credentials: Vec<_> = percent_decode_str(&format!("{}:{password}", given.username())).collect();
        let basic = (credentials != b":")
            .then(|| format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(&credentials)));
        let authorization = authorization.map(str::to_owned).or(basic);

        let paths = [text, url.as_str()].into_iter().filter_map(|url| url.splitn(4, '/').nth(3));
        let parts = paths.flat_map(|path| path.split(['?', '&', '#'])).chain([password]);
        let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let mut secrets: Vec<_> = parts.flat_map(|part| [part.to_owned(), decoded(part)]).collect();
        secrets.extend(authorization.as_deref().and_then(|value| value.split(' ').next_back()).map(str::to_owned));
        secrets.retain(|secret| secret.len() > 3);
        Ok(Self { url, authorization, secrets })
    }

    /// Masks the endpoint's secrets in a response, which may quote the request and is shown to users with the reader
    /// role.
    pub fn without_secrets(&self, text: String) -> String {
        self.secrets.iter().fold(text, |text, secret| text.replace(secret, MASK))
    }
}

/// Where a request to `from` goes next. Only 307 and 308 keep a POST and its body; after the others a client sends a
/// GET, whose 200 would pass for a delivery. The rows and the credentials go to no other server than the one that was
/// set.
pub fn redirect(from: &Url, status: u16, location: Option<&str>) -> Result<Url, String> {
    let to = location.and_then(|location| from.join(location).ok()).ok_or("it names no valid Location")?;
    let is_upgrade = to.scheme() == "https" && to.host() == from.host() && (from.port(), to.port()) == (None, None);
    if matches!(status, 307 | 308) && (to.origin() == from.origin() || is_upgrade) {
        return Ok(sendable(to));
    }
    Err(format!(
        "only a 307 or 308 within the same server is followed; set webhook.url to the new address at {}",
        to.origin().ascii_serialization()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_sent_as_the_standard_reads_it() {
        for (given, sent) in [
            ("HTTP://Bücher.example:80", "http://xn--bcher-kva.example/"),
            ("https://u:p@h.example:443/a b/é?q=ü x#part", "https://h.example/a%20b/%C3%A9?q=%C3%BC%20x"),
            ("http://[::1]:8080/a/../b%2Fc?x=[1]|2", "http://[::1]:8080/b%2Fc?x=[1]|2"),
            ("http://h.example?q", "http://h.example/?q"),
        ] {
            assert_eq!(Endpoint::parse(given, None).unwrap().url.as_str(), sent);
        }
        for wrong in
            ["http://", "http:///a", "http://h.example:99999/", "http://h.example:x/", "http://a b/", r"http://h\a"]
        {
            assert!(Endpoint::parse(wrong, None).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_password_in_the_url_is_unescaped_and_kept_secret() {
        let endpoint = Endpoint::parse("http://ann:p%40ss word@h.example/hook é", None).unwrap();
        assert_eq!(endpoint.authorization.as_deref(), Some("Basic YW5uOnBAc3Mgd29yZA=="));
        let answer = "p@ss word, YW5uOnBAc3Mgd29yZA==, /hook%20%C3%A9".to_owned();
        assert_eq!(endpoint.without_secrets(answer), format!("{MASK}, {MASK}, /{MASK}"));
        assert_eq!(
            Endpoint::parse("http://a:b@h.example", Some("Bearer x")).unwrap().authorization.unwrap(),
            "Bearer x"
        );
    }

    #[test]
    fn a_redirect_is_followed_only_with_the_body_and_to_the_same_server() {
        let from = Url::parse("http://h.example/a/b").unwrap();
        let follow = |status, location| redirect(&from, status, Some(location)).ok().map(String::from);
        assert_eq!(follow(307, "c#d").unwrap(), "http://h.example/a/c");
        assert_eq!(follow(308, "https://h.example/a/b").unwrap(), "https://h.example/a/b");
        for (status, location) in
            [(301, "c"), (302, "c"), (303, "c"), (307, "//other.example/"), (308, "//h.example:81/")]
        {
            assert_eq!(follow(status, location), None, "{status} {location}");
        }
    }
}
