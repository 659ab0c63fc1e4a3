//! The room in which an expression builds text, and the ways in which its evaluation can fail.

#[derive(Debug, PartialEq)]
pub enum Fault {
    /// The row can't be computed, for this cause.
    Row(String),
    /// The row must be computed again with a larger buffer.
    ScratchFull,
}

#[cold]
pub fn fault(cause: std::fmt::Arguments<'_>) -> Fault {
    Fault::Row(cause.to_string())
}

/// The unused part of a buffer. What is taken from it lives as long as the row's own values do.
pub struct Scratch<'a>(pub &'a mut [u8]);

impl<'a> Scratch<'a> {
    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a mut [u8], Fault> {
        self.0.split_off_mut(..length).ok_or(Fault::ScratchFull)
    }

    #[inline]
    pub fn joined(&mut self, left: &[u8], right: &[u8]) -> Result<&'a [u8], Fault> {
        let text = self.take(left.len() + right.len())?;
        text[..left.len()].copy_from_slice(left);
        text[left.len()..].copy_from_slice(right);
        Ok(text)
    }

    /// The text that `write` writes, which may fail only for lack of room.
    #[inline]
    pub fn written(&mut self, write: impl FnOnce(&mut &mut [u8]) -> std::io::Result<()>) -> Result<&'a [u8], Fault> {
        let (room, mut rest) = (self.0.len(), &mut *self.0);
        write(&mut rest).map_err(|_| Fault::ScratchFull)?;
        let length = room - rest.len();
        Ok(self.take(length)?)
    }
}
