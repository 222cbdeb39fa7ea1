//! A SQL database on Flotilla. GlueSQL parses, plans and executes, and asks a storage for schemas and
//! rows. This is that storage: it decides which keys hold them, and a [`Session`] reads and writes those.
//!
//! | Key | Value |
//! |---|---|
//! | Database, `s`, table | The table's schema |
//! | Database, `r`, table, primary key | The primary key and the row |

mod session;

use gluesql_core::data::{Key, Schema, Value};
use gluesql_core::error::{Error, Result};
use gluesql_core::store::{
    AlterTable, CustomFunction, CustomFunctionMut, Index, IndexMut, Metadata, Planner, RowIter, Store,
    StoreMut, Transaction,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::session::Session;

pub struct Storage {
    session: Session,
    database: String,
    appended_rows: u64,
}

impl Storage {
    /// `endpoints` are main ports. Databases of different names share no keys.
    pub fn connect(endpoints: &[String], database: &str) -> Result<Self> {
        Ok(Self { session: Session::connect(endpoints)?, database: database.to_owned(), appended_rows: 0 })
    }

    /// A name is encoded with its length in front, so no prefix begins with another.
    fn schemas_prefix(&self) -> Result<Vec<u8>> {
        encode(&(&self.database, b's'))
    }

    fn rows_prefix(&self, table: &str) -> Result<Vec<u8>> {
        encode(&(&self.database, b'r', table))
    }

    fn schema_key(&self, table: &str) -> Result<Vec<u8>> {
        Ok([self.schemas_prefix()?, table.into()].concat())
    }

    /// The bytes sort as the primary keys do, so a scan finds the rows in order.
    fn row_key(&self, table: &str, key: &Key) -> Result<Vec<u8>> {
        Ok([self.rows_prefix(table)?, key.to_cmp_be_bytes()?].concat())
    }
}

impl Store for Storage {
    fn fetch_schema(&self, table: &str) -> Result<Option<Schema>> {
        self.session.get(self.schema_key(table)?)?.map(|value| decode(&value)).transpose()
    }

    fn fetch_all_schemas(&self) -> Result<Vec<Schema>> {
        self.session.scan(self.schemas_prefix()?)?.iter().map(|pair| decode(pair.value())).collect()
    }

    fn fetch_data(&self, table: &str, key: &Key) -> Result<Option<Vec<Value>>> {
        let found = self.session.get(self.row_key(table, key)?)?;
        found.map(|value| decode(&value).map(|(_, row): (Key, _)| row)).transpose()
    }

    fn scan_data(&self, table: &str) -> Result<RowIter<'_>> {
        let pairs = self.session.scan(self.rows_prefix(table)?)?;
        Ok(Box::new(pairs.into_iter().map(|pair| decode(pair.value()))))
    }
}

impl StoreMut for Storage {
    fn insert_schema(&mut self, schema: &Schema) -> Result<()> {
        self.session.put(self.schema_key(&schema.table_name)?, encode(schema)?)
    }

    fn delete_schema(&mut self, table: &str) -> Result<()> {
        for pair in self.session.scan(self.rows_prefix(table)?)? {
            self.session.delete(pair.into_key().into())?;
        }
        self.session.delete(self.schema_key(table)?)
    }

    /// These rows have no primary key. No two transactions share a start timestamp, so it numbers them
    /// without a counter in the store, on which all writers would conflict.
    fn append_data(&mut self, table: &str, rows: Vec<Vec<Value>>) -> Result<()> {
        let (start, first) = (u128::from(self.session.start_timestamp()?), self.appended_rows);
        self.appended_rows += rows.len() as u64;
        let keys = (first..).map(|number| Key::U128(start << 64 | u128::from(number)));
        self.insert_data(table, keys.zip(rows).collect())
    }

    fn insert_data(&mut self, table: &str, rows: Vec<(Key, Vec<Value>)>) -> Result<()> {
        rows.iter().try_for_each(|row| self.session.put(self.row_key(table, &row.0)?, encode(row)?))
    }

    fn delete_data(&mut self, table: &str, keys: Vec<Key>) -> Result<()> {
        keys.iter().try_for_each(|key| self.session.delete(self.row_key(table, key)?))
    }
}

impl Transaction for Storage {
    /// GlueSQL calls this before each statement too, with `autocommit`. If the answer is true, it commits
    /// after that statement.
    fn begin(&mut self, autocommit: bool) -> Result<bool> {
        match (self.session.is_in_transaction(), autocommit) {
            (false, _) => self.session.begin().map(|()| autocommit),
            (true, true) => Ok(false),
            (true, false) => Err(failure("a transaction is already open; COMMIT or ROLLBACK it first")),
        }
    }

    fn commit(&mut self) -> Result<()> {
        self.session.commit()
    }

    fn rollback(&mut self) -> Result<()> {
        self.session.discard();
        Ok(())
    }
}

// GlueSQL's defaults plan queries and alter tables with the methods above, and refuse the rest.
impl AlterTable for Storage {}
impl CustomFunction for Storage {}
impl CustomFunctionMut for Storage {}
impl Index for Storage {}
impl IndexMut for Storage {}
impl Metadata for Storage {}
impl Planner for Storage {}

fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(failure)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|error| failure(format!("a stored value is not ours: {error}")))
}

fn failure(cause: impl ToString) -> Error {
    Error::StorageMsg(cause.to_string())
}
