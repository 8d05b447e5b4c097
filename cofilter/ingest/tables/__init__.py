"""Tables as people save them, read into typed Arrow blocks. Nothing here knows about traffic."""
