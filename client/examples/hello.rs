//! The README's example. Start a daemon first.

use nibble_client::{Client, Result, default_socket};

/// Greets, and counts the visit.
pub fn main() -> Result<()> {
    let client = Client::connect(default_socket())?;
    client.put("greeting", "hello")?;
    assert_eq!(client.get("greeting")?, Some(b"hello".to_vec()));
    println!("{} visits", client.increment("visits", 1)?);
    Ok(())
}
