//! The tests that GlueSQL has for any storage, each in a database of its own.

use std::env;

use flotilla_sql::Storage;
use gluesql_core::prelude::Glue;
use gluesql_test_suite::Tester;

struct OnFlotilla(Glue<Storage>);

impl Tester<Storage> for OnFlotilla {
    fn new(test: &str) -> Self {
        let endpoints = env::var("FLOTILLA_ENDPOINT").expect("gluesqls_own_tests_pass names the cluster");
        Self(crate::connect(&endpoints.split(',').map(String::from).collect::<Vec<_>>(), test))
    }

    fn get_glue(&mut self) -> &mut Glue<Storage> {
        &mut self.0
    }
}

macro_rules! suites {
    ($($name:ident: $generate:ident,)*) => {$(
        mod $name {
            use gluesql_test_suite::*;

            use super::OnFlotilla;

            $generate!(cfg_attr(test, test, ignore = "gluesqls_own_tests_pass runs it"), OnFlotilla);
        }
    )*};
}

suites! {
    store: generate_store_tests,
    transaction: generate_transaction_tests,
    alter_table: generate_alter_table_tests,
    transaction_alter_table: generate_transaction_alter_table_tests,
}
