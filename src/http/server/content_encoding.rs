//! A request's `Content-Encoding`, and the unpacking of its body.

use std::io::Read;

use actix_web::HttpRequest;
use actix_web::http::header::CONTENT_ENCODING;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::model::error::{Error, Result, quoted};
use crate::model::text::GZIP_MAGIC;

const STEP_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub enum Coding {
    Gzip,
    Deflate,
}

/// The registered codings and other usual compressions. Clients also put a character set, a media type or a word like
/// `json` into the header, and mean no compression by it.
fn is_compression(name: &str) -> bool {
    const NAMES: [&str; 16] = [
        "gzip",
        "deflate",
        "br",
        "zstd",
        "compress",
        "aes128gcm",
        "dcb",
        "dcz",
        "exi",
        "pack200-gzip",
        "bzip2",
        "xz",
        "lzma",
        "lz4",
        "snappy",
        "zlib",
    ];
    NAMES.contains(&name.trim_start_matches("x-").trim_end_matches("-framed"))
}

impl Coding {
    /// `None` for a body that is not compressed, and an error for a compression that is not supported.
    pub fn of(request: &HttpRequest) -> Result<Option<Self>> {
        let mut names = Vec::new();
        for value in request.headers().get_all(CONTENT_ENCODING) {
            let value = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
            names.extend(value.split(',').map(str::trim).filter(|name| is_compression(name)).map(str::to_owned));
        }
        if names.is_empty() {
            return Ok(None);
        }
        match names.join(", ").as_str() {
            "gzip" | "x-gzip" => Ok(Some(Self::Gzip)),
            "deflate" => Ok(Some(Self::Deflate)),
            other => Err(Error::invalid(format!(
                "the Content-Encoding {} is not supported; use gzip or deflate",
                quoted(other)
            ))),
        }
    }

    /// After each step, `admit` is told the size so far and that of the step, and may end the work.
    pub fn unpack(self, packed: &[u8], mut admit: impl FnMut(usize, usize) -> Result<()>) -> Result<Vec<u8>> {
        let has_zlib_header = matches!(*packed, [method, flags, ..] if method & 15 == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31));
        let mut source: Box<dyn Read + '_> = match self {
            Self::Gzip if packed.starts_with(GZIP_MAGIC) => Box::new(MultiGzDecoder::new(packed)),
            Self::Gzip => return Err(Error::invalid("Content-Encoding says gzip, but the body is not gzip")),
            Self::Deflate if has_zlib_header => Box::new(ZlibDecoder::new(packed)),
            // The standard asks for zlib's framing, and some clients leave it out.
            Self::Deflate => Box::new(DeflateDecoder::new(packed)),
        };
        let damaged = |error| Error::invalid(format!("the body can't be read by its Content-Encoding: {error}"));
        let mut bytes = Vec::new();
        while let step @ 1.. = source.by_ref().take(STEP_BYTES).read_to_end(&mut bytes).map_err(damaged)? {
            admit(bytes.len(), step)?;
        }
        Ok(bytes)
    }
}
