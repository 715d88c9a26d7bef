//! The native part of the Python package `nibble`. It only converts, and calls `nibble-client`.

mod arguments;
mod connection;
mod errors;
mod handle;
mod reads;
mod view;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    nibble_client::interrupt::watch(errors::is_interrupted);
    module.add_class::<connection::Connection>()?;
    module.add_class::<view::View>()?;
    module.add("MAX_KEY_LEN", nibble_client::MAX_KEY_LEN)?;
    module.add("MAX_VALUE_LEN", nibble_client::MAX_VALUE_LEN)?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
