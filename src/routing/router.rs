//! A route table together with the routes that it selects.

use super::{Ambiguous, Table, Target};

pub struct Router<R> {
    pub table: Table,
    /// One route for each pattern of the table.
    pub listed: Vec<R>,
    /// The route for requests that match no pattern.
    pub fallback: R,
}

impl<R> Router<R> {
    pub fn find(&self, target: Target<'_>) -> Result<&R, Ambiguous> {
        Ok(self.table.find(target)?.map_or(&self.fallback, |position| &self.listed[position]))
    }

    pub fn iter(&self) -> impl Iterator<Item = &R> {
        self.listed.iter().chain([&self.fallback])
    }

    /// The same table, with each route converted.
    pub fn map<T>(&self, mut convert: impl FnMut(&R) -> T) -> Router<T> {
        let listed = self.listed.iter().map(&mut convert).collect();
        Router { table: self.table.clone(), listed, fallback: convert(&self.fallback) }
    }
}
