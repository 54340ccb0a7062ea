//! The text of a config file, and the places in it.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use zonecut_authority::text::{self, FileError};

use super::schema;

#[derive(Default)]
pub struct Source {
    file: PathBuf,
    text: String,
}

/// Keys count in any letter case, and with underscores for hyphens. The error is the place of a repeated key.
fn fold_keys(table: &mut DeTable<'_>) -> Result<(), usize> {
    for (mut key, mut value) in std::mem::take(table) {
        *key.get_mut() = key.get_ref().to_ascii_lowercase().replace('_', "-").into();
        if let DeValue::Table(inner) = value.get_mut() {
            fold_keys(inner)?;
        }
        let place = key.span().start;
        table.insert(key, value).map_or(Ok(()), |_| Err(place))?;
    }
    Ok(())
}

impl Source {
    pub fn read(file: &Path) -> Result<Self, FileError> {
        Ok(Self { file: file.into(), text: String::from_utf8_lossy(&text::read(file)?).into() })
    }

    pub fn parse(&self) -> Result<schema::File, FileError> {
        let explain = |error: toml::de::Error| {
            self.error_at(error.span().map(|span| span.start), error.message().replace("field", "key"))
        };
        let mut table = DeTable::parse(&self.text).map_err(explain)?;
        fold_keys(table.get_mut()).map_err(|place| self.error_at(Some(place), "this key is given twice"))?;
        schema::File::deserialize(toml::de::Deserializer::from(table)).map_err(explain)
    }

    fn error_at(&self, offset: Option<usize>, cause: impl Display) -> FileError {
        let line = offset.map(|offset| 1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count());
        FileError::new(&self.file, line, cause)
    }

    pub fn error<T>(&self, key: &Spanned<T>, cause: impl Display) -> FileError {
        self.error_at(Some(key.span().start), cause)
    }

    /// A relative path starts at the config's folder.
    pub fn path(&self, key: &Spanned<PathBuf>) -> PathBuf {
        self.file.with_file_name("").join(key.get_ref())
    }

    /// Reads the file that `key` names. Trouble with it as a whole is reported at the key.
    pub fn load<T>(
        &self,
        key: &Spanned<PathBuf>,
        read: impl FnOnce(&Path) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        read(&self.path(key)).map_err(|error| if error.line.is_some() { error } else { self.error(key, error) })
    }
}
