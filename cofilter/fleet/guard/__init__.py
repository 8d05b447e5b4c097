"""What bounds the harm of a broken sensor, without knowing how it is broken."""
