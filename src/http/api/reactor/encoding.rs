//! How the table routes write bytes as text, in URLs and in JSON.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::model::error::{Error, Result, quoted};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new().with_encode_padding(false).with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Ascii,
    Hex,
    Url,
    Base64,
}

impl Encoding {
    pub fn parse(name: &str) -> Result<Self> {
        match name {
            "ascii" => Ok(Self::Ascii),
            "hex" => Ok(Self::Hex),
            "url" => Ok(Self::Url),
            "base64" => Ok(Self::Base64),
            _ => Err(Error::invalid(format!("the encoding must be ascii, hex, url or base64, not {}", quoted(name)))),
        }
    }

    /// `Ascii` can't refuse what is stored. It shows UTF-8 as the text that it is, and other bytes as one character
    /// each.
    pub fn encode(self, bytes: &[u8]) -> String {
        match self {
            Self::Ascii => {
                str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned)
            }
            Self::Hex => bytes
                .iter()
                .flat_map(|byte| [byte >> 4, byte & 15])
                .filter_map(|digit| char::from_digit(digit.into(), 16))
                .collect(),
            Self::Url => percent_encode(bytes, ESCAPED).to_string(),
            Self::Base64 => BASE64.encode(bytes),
        }
    }

    pub fn decode(self, text: &str) -> Result<Vec<u8>> {
        let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
        let (bytes, rule) = match self {
            Self::Ascii => (text.is_ascii().then(|| text.into()), "ASCII; use encoding=url, hex or base64"),
            Self::Hex => {
                let pairs = text.as_bytes().chunks(2).map(|pair| Some(digit(&pair[0])? << 4 | digit(pair.get(1)?)?));
                (pairs.collect(), "hex, two digits a byte")
            }
            Self::Url => {
                let is_escape = |rest: &str| {
                    rest.as_bytes().first_chunk::<2>().is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit))
                };
                let decode = || percent_decode_str(&text.replace('+', " ")).collect();
                (text.split('%').skip(1).all(is_escape).then(decode), "URL-encoded; a % needs two hex digits")
            }
            Self::Base64 => (BASE64.decode(text).ok(), "URL-safe base64"),
        };
        bytes.ok_or_else(|| Error::invalid(format!("{} is not {rule}", quoted(text))))
    }

    /// Decodes a part of a URL as it was sent. Under `Url` the URL's own escapes are the encoding.
    pub fn decode_sent(self, sent: &str) -> Result<Vec<u8>> {
        if self == Self::Url { self.decode(sent) } else { self.decode(&percent_decode_str(sent).decode_utf8_lossy()) }
    }
}

#[cfg(test)]
mod tests {
    use super::Encoding::*;

    #[test]
    fn the_documents_examples() {
        for (encoding, text) in [(Ascii, "a:b"), (Hex, "613a62"), (Url, "a%3Ab"), (Base64, "YTpi")] {
            assert_eq!(
                (encoding.encode(b"a:b").as_str(), encoding.decode(text).unwrap().as_slice()),
                (text, b"a:b".as_slice())
            );
        }
        assert_eq!(Hex.decode("613A62").unwrap(), b"a:b");
        assert_eq!(Url.decode("a+b%2B").unwrap(), b"a b+");
        assert_eq!(Base64.decode("YQ==").unwrap(), b"a");
        for (encoding, text) in [
            (Ascii, "é"),
            (Hex, "6"),
            (Hex, "6g"),
            (Hex, "+6"),
            (Url, "%"),
            (Url, "%4"),
            (Url, "%zz"),
            (Base64, "a"),
            (Base64, "a+/b"),
        ] {
            assert!(encoding.decode(text).is_err(), "{encoding:?} {text}");
        }
    }

    #[test]
    fn every_byte_string_round_trips_in_a_body_and_in_a_url() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let bytes: Vec<u8> = (0..random.usize(..20)).map(|_| random.u8(..)).collect();
            for encoding in [Hex, Url, Base64] {
                let text = encoding.encode(&bytes);
                assert!(
                    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~%".contains(&byte)),
                    "seed {seed}: {text}"
                );
                assert_eq!(encoding.decode(&text).unwrap(), bytes, "seed {seed}: {encoding:?}");
                assert_eq!(encoding.decode_sent(&text).unwrap(), bytes, "seed {seed}: {encoding:?}");
            }
            let ascii: Vec<u8> = bytes.iter().map(|byte| byte & 0x7f).collect();
            assert_eq!(Ascii.decode(&Ascii.encode(&ascii)).unwrap(), ascii, "seed {seed}");
            assert_eq!(Ascii.decode_sent(&Url.encode(&ascii)).unwrap(), ascii, "seed {seed}");
            assert_eq!(Ascii.decode_sent(&Url.encode(&bytes)).is_ok(), bytes == ascii, "seed {seed}");
        }
    }
}
