//! The databases of a data directory.

use std::sync::Arc;

use anyhow::Result;

use crate::database::Database;
use crate::settings::Settings;
use crate::store::Store;

pub struct Service(Arc<Store>, Vec<Arc<Database>>);

impl Service {
    pub fn open(settings: Settings) -> Result<Self> {
        let store = Store::new(&settings.data, settings.cache_size);
        let databases = settings
            .databases
            .iter()
            .map(|db| Database::open(&settings, db, &store));
        Ok(Self(store.clone(), databases.collect::<Result<_, _>>()?))
    }

    pub fn store(&self) -> &Store {
        &self.0
    }

    pub fn databases(&self) -> &[Arc<Database>] {
        &self.1
    }
}

#[derive(serde::Serialize, serde::Deserialize)]
pub enum Request {}
pub type Response = ();
pub type Progress = ();

impl Request {
    pub fn changes_state(&self) -> bool {
        match *self {}
    }

    pub fn is_repeatable(&self) -> bool {
        match *self {}
    }
}

impl Service {
    pub fn execute(
        &self,
        _: Option<&str>,
        request: Request,
        _: &mut dyn FnMut(Progress) -> std::ops::ControlFlow<()>,
    ) -> Result<Response> {
        match request {}
    }
}
