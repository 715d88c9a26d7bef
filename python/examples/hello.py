import nibble

db = nibble.connect()
db["greeting"] = b"hello"
print(db["greeting"], db.increment("visits"))
